"""Refusing, before any job, what the scan alone shows that a job would refuse."""

from collections.abc import Iterator, Sequence

import numpy as np

from polkapix.checks.revisits import GLIMPSES, POINTS, Glimpse, separable_share
from polkapix.config.noise import NoiseShape
from polkapix.config.schema import Config
from polkapix.errors import PolkapixError
from polkapix.fit.per_detector import LEAST_SEPARATION
from polkapix.noise.ring_bands import resolved_harmonics
from polkapix.planning.advice import surveyed
from polkapix.planning.checked_inputs import Source, detector_angles
from polkapix.products.splits import SURVEY_S
from polkapix.readers.surveying import glimpses_of
from polkapix.rings.rings import WIDEST_CIRCLE_RAD
from polkapix.rings.stretches import Pace
from polkapix.simulation.scan import Scan
from polkapix.sphere.ephemeris import DAY_S, l2_orbit

# In longer data a survey's scan has come round again, so they are not read for this.
_SHORT_S = 270 * DAY_S
# A mask can raise the share a little.
_MARGIN = 0.8


def require_feasible(config: Config, sources: Sequence[Source]) -> None:
    _require_two_detectors(config)
    _require_circles(config)
    _require_samples(config, sources)
    if config.simulation:
        scan = Scan.of(config.simulation.scan, config.simulation.seed)
        seconds, glimpses = scan.stop[-1] - scan.start[0], _simulated_glimpses(scan)
        rings: float = scan.start.size
    else:
        assert config.timelines is not None
        seconds = np.ptp([source.span for source in sources])
        # Only these are never counted too low.
        counted = not (config.destriping.baseline_s or config.timelines.ring_flag_bits)
        rings = sum(source.rings for source in sources) if counted else np.inf
        files = [
            (tuple(file["path"] for file in each.files), each.samples, Pace(*each.pace))
            for each in sources
        ]
        glimpses = glimpses_of(config.timelines, detector_angles(config), files)
    if config.calibration.gain_steps > rings:
        raise PolkapixError(f"calibration.gain_steps: there are only {rings} rings, so use fewer")
    if seconds < SURVEY_S and any(split.kind == "survey" for split in config.maps.splits):
        raise PolkapixError(
            f"maps.splits: a survey lasts six months, and these {seconds / DAY_S:.0f} days do not "
            "reach a second one: leave this split out, or use half_mission"
        )
    if seconds < _SHORT_S and config.calibration.method != "none":
        share = separable_share(glimpses, config.calibration.nside or config.rings.nside)
        if share is not None and share < _MARGIN * LEAST_SEPARATION:
            raise PolkapixError(
                "calibration.method: the data are too short to separate the orbital dipole from "
                f"the sky: over {seconds / DAY_S:.0f} days, at most {share:.2%} of its power "
                f"differs between visits to a pixel, and {LEAST_SEPARATION:.0%} is needed. Add "
                "data that see the same sky months apart, or set calibration.method: none to map "
                "these with the given gains"
            )


def _require_two_detectors(config: Config) -> None:
    if config.sky_templates and len(config.detectors) < 2:
        raise PolkapixError(
            f"templates: {config.sky_templates[0].label}, of the kind sky, compares detectors, and "
            "what a single one sees goes into the map: leave it out, or add detectors"
        )


def _require_circles(config: Config) -> None:
    if config.destriping.baseline_s:
        return
    prior, baselines = config.destriping.noise, "set destriping.baseline_s"
    cures = {
        f"templates: {each.label}": "leave it out, or take the time constants out of the timelines"
        for each in config.templates
        if each.kind == "lag"
    }
    if prior == "measured" or (isinstance(prior, NoiseShape) and not prior.is_white):
        cures["destriping.noise: a prior without short baselines"] = f"{baselines}, or leave it out"
    if _campaign_knee(config):
        cures["monte_carlo.noise: 1/f noise without short baselines"] = f"{baselines}, or use white"
    if not (cures and (found := surveyed(config))):
        return
    if prior == "measured" and found.spin_hz:
        # As if the circles were great ones, which resolve most.
        nside = config.destriping.nside or config.rings.nside
        resolved_harmonics(nside, 1.0, found.spin_hz * found.interval_s)
    if found.wander_rad > WIDEST_CIRCLE_RAD:
        what, cure = next(iter(cures.items()))
        raise PolkapixError(
            f"{what} needs rings that repeat one circle on the sky, and these stray "
            f"{np.degrees(found.wander_rad):.2g}° from any: {cure}"
        )


def _require_samples(config: Config, sources: Sequence[Source]) -> None:
    intervals = [Pace(*source.pace).seconds / source.samples for source in sources]
    if config.simulation:
        intervals = [1 / config.simulation.scan.sample_rate_hz]
    interval, baseline_s = min(filter(None, intervals), default=0), config.destriping.baseline_s
    if baseline_s and 1.01 * baseline_s < interval:
        raise PolkapixError(
            f"destriping.baseline_s: {baseline_s:g} s is shorter than the {interval:.3g} s between "
            "the samples: make it a few samples long"
        )
    if (knee := _campaign_knee(config)) * interval > 1.01:
        raise PolkapixError(
            f"monte_carlo.noise.f_knee: {1 / interval:.3g} samples a second are too few for a knee "
            f"at {knee:g} Hz: give it in Hz, and under that rate"
        )


def _campaign_knee(config: Config) -> float:
    """The highest that is known to be drawn; 0 for white noise."""
    wanted, simulation = config.monte_carlo, config.simulation
    models = (wanted.noise or []) if wanted.realizations and wanted.noise_scale else []
    shapes = [model for model in models if isinstance(model, NoiseShape)]
    if simulation and any(model.label == "simulated" for model in models):
        shapes += [entry.noise or simulation.noise for entry in simulation.focal_plane.values()]
    return max((shape.f_knee for shape in shapes if not shape.is_white), default=0)


def _simulated_glimpses(scan: Scan) -> Iterator[Glimpse]:
    chosen = np.unique(np.linspace(0, scan.start.size - 1, GLIMPSES).astype(int))
    opening, turn = np.radians(scan.settings.opening_deg), 2 * np.pi * np.arange(POINTS) / POINTS
    circle = np.sin(opening) * np.column_stack([np.cos(turn), np.sin(turn)])
    for axis, km_s in zip(scan.axes()[0][chosen], l2_orbit(scan.start[chosen])[1], strict=True):
        across = np.linalg.svd(axis[None])[2][1:]
        yield Glimpse(np.cos(opening) * axis + circle @ across, km_s)
