"""The whole chain in one process. The workflow makes a rule of each of its steps."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

from polkapix.chain.conclusion import concluded
from polkapix.chain.first_guess import first_guess, with_measured_sigma
from polkapix.checks.examine import Examination
from polkapix.fit.iteration import Calibration, Solution, destripe_once, iterate
from polkapix.fit.offsets import Destriper
from polkapix.model.circles import require_circles
from polkapix.model.spectrum import NoiseSpectrum, usual_spectrum
from polkapix.model.terms import Instrument
from polkapix.noise.measure import MeasuredNoise, measure_noise
from polkapix.rings.ringset import RingSet
from polkapix.timelines.beams import PLACES


class Fitting(NamedTuple):
    """How gains and templates are fitted. With the method `none`, only free templates are."""

    method: str = "none"
    calibrator: str = "total"
    tolerance: float = 1e-7
    max_iterations: int = 20


def run_chain(
    rings: RingSet,
    destriper: Destriper,
    noise: NoiseSpectrum | Literal["measured"] | None,
    fitting: Fitting,
    **guess: Any,
) -> tuple[Examination, MeasuredNoise | None]:
    """`guess` has the further arguments of `first_guess`. Noise is measured on a pilot."""
    if noise == "measured" and not rings.ring_list.baseline_s:
        require_circles(rings.ring_list, "destriping.noise", "Leave it out")
    given = noise if isinstance(noise, NoiseSpectrum) else None
    baseline_s, placed = rings.ring_list.baseline_s, PLACES[0] in destriper.sky.entries.column_names
    if noise == "measured" and baseline_s and placed:
        given = usual_spectrum(baseline_s)
    start = first_guess(rings, given, **guess)
    if given:
        destriper = replace(destriper, noise=(given,) * len(rings.detectors))
    calibration, solution = _solved(destriper, start, fitting)
    measured = measure_noise(destriper, solution) if noise == "measured" else None
    if measured:
        pilots, start = start, with_measured_sigma(start, measured)
        if measured.prior or start is not pilots:
            destriper = replace(destriper, noise=measured.prior)
            calibration, solution = _solved(destriper, start, fitting)
    return concluded(destriper, calibration, solution, measured), measured


def _solved(
    destriper: Destriper, start: Instrument, fitting: Fitting
) -> tuple[Calibration | None, Solution]:
    method, calibrator, tolerance, max_iterations = fitting
    if method == "none" and not any(fitted.is_free for fitted in start.templates):
        return None, destripe_once(destriper, start)
    calibration = Calibration(destriper, method, calibrator)
    return calibration, iterate(destriper, calibration, start, tolerance, max_iterations)
