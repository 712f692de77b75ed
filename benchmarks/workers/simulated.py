"""The paper's four detectors on a uniform sky, for the workers that need rings."""

from typing import Any

import numpy as np

from polkapix.loading.configuration import parse_config
from polkapix.planning.plan_rings import SimulatedRings
from polkapix.rings.rings import Rings
from polkapix.simulation.observe import Horn, Sky


def horns(nside: int, **scan: Any) -> list[Horn]:
    config = parse_config({"simulation": {"scan": scan}, "rings": {"nside": nside}})
    origin, sky = (
        SimulatedRings(config),
        Sky(np.full((12 * nside**2, 3), 1e-6, np.float32), "galactic"),
    )
    return [Horn(origin.settings, config.solar_velocity, horn, sky) for _, horn in origin.horns]


def all_rings(observers: list[Horn], nside: int, count: int | None = None) -> list[Rings]:
    wanted = range(count or observers[0].scan.numbers.size)
    return [rings for horn in observers for rings in horn.rings(wanted, nside, "galactic")]
