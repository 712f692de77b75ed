"""What `polkapix check` says of the scan and the noise."""

import numpy as np

from polkapix.checks.suitability import Survey
from polkapix.config.schema import Config
from polkapix.config.simulation import SimulationSettings
from polkapix.planning.checked_inputs import detector_angles
from polkapix.readers.surveying import survey_of
from polkapix.rings.rings import WIDEST_CIRCLE_RAD
from polkapix.simulation.scan import Scan


def advice(config: Config) -> str:
    if config.simulation:
        found: Survey | None = _simulated(config.simulation)
    else:
        assert config.timelines is not None
        found = survey_of(config.timelines, detector_angles(config))
    if found is None:
        return "The samples that were read are too few to judge the scan and the noise by."
    return found.advice(config.destriping.noise is not None, bool(config.destriping.baseline_s))


def _simulated(simulation: SimulationSettings) -> Survey:
    scan, noise = simulation.scan, simulation.noise
    shapes = [entry.noise or noise for entry in simulation.focal_plane.values()] or [noise]
    knee = max(0 if shape.is_white or noise.sigma == 0 else shape.f_knee for shape in shapes)
    circles = np.median(Scan.of(scan, simulation.seed).axes()[1]) <= WIDEST_CIRCLE_RAD
    return Survey(1 / scan.spin_period_s if circles else None, knee, 1 / scan.sample_rate_hz)
