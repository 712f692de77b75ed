"""What `polkapix check` says of the scan and the noise."""

import numpy as np

from polkapix.checks.suitability import Survey
from polkapix.config.schema import Config
from polkapix.config.simulation import SimulationSettings
from polkapix.planning.checked_inputs import detector_angles
from polkapix.readers.surveying import survey_of
from polkapix.rings.rings import WIDEST_CIRCLE_RAD
from polkapix.simulation.scan import Scan


def surveyed(config: Config) -> Survey | None:
    if config.simulation:
        return _simulated(config.simulation)
    assert config.timelines is not None
    return survey_of(config.timelines, detector_angles(config))


def advice(config: Config) -> str:
    if (found := surveyed(config)) is None:
        return "The samples that were read are too few to judge the scan and the noise by."
    if any(template.kind == "lag" for template in config.templates):
        found = found._replace(ring_s=0)  # It rules out short baselines.
    stage, nside = config.destriping, config.maps.nside or config.rings.nside
    return found.advice(nside, stage.noise is not None, bool(stage.baseline_s))


def _simulated(simulation: SimulationSettings) -> Survey:
    scan, noise = simulation.scan, simulation.noise
    shapes = [entry.noise or noise for entry in simulation.focal_plane.values()] or [noise]
    white = noise.sigma == 0
    knee, alpha = max((0 if white or own.is_white else own.f_knee, own.alpha) for own in shapes)
    rings = Scan.of(scan, simulation.seed)
    wander, ring_s = (float(np.median(v)) for v in (rings.axes()[1], rings.stop - rings.start))
    spin_hz = 1 / scan.spin_period_s if wander <= WIDEST_CIRCLE_RAD else None
    return Survey(spin_hz, knee, 1 / scan.sample_rate_hz, wander, alpha, ring_s)
