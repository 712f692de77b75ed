"""The Python interface to the stages that follow ring-making."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.limits import MAX_GAIN_STEPS, checked_nside
from polkapix.rings.levels import detector_levels
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingSet
from polkapix.solve.entries import CALIBRATORS, sort_by_pixel
from polkapix.solve.gains import Gains
from polkapix.solve.iteration import Calibration, Solution, destripe_once, iterate
from polkapix.solve.maps import SkyMap, project_rings
from polkapix.solve.masks import kept_pixels
from polkapix.solve.notes import solution_notes
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import SkyModel
from polkapix.solve.per_detector import check_separable


def destripe(
    rings: Rings | Iterable[Rings],
    nside: int | None = None,
    *,
    polarization_nside: int | Literal["same"] | None = "same",
    mask: np.ndarray | None = None,
    solver: str = "cg",
    tolerance: float = 1e-8,
) -> Solution:
    """Solve one offset per detector and ring, with the detectors' gains held fixed.

    nside: of the sky's intensity; the rings' if left out.
    polarization_nside: of its Q and U, no finer than `nside`; None fits intensity alone.
    mask: a NESTED map in the rings' frame, at any nside; 1 keeps a pixel.
    solver: `cg` or `direct`.
    tolerance: the relative residual at which `cg` stops. Rings hold seven digits.
    """
    if not 1e-14 <= tolerance <= 1e-2:
        raise PolkapixError(f"tolerance must be from 1e-14 to 0.01, not {tolerance}")
    ring_set = RingSet.of(rings)
    destriper = _destriper(ring_set, nside, polarization_nside, mask, solver)
    destriper = replace(destriper, tolerance=tolerance)
    gains = Gains.first_guess(ring_set.baselines, detector_levels(ring_set))
    return _with_warnings(destripe_once(destriper, gains))


def calibrate(
    rings: Rings | Iterable[Rings],
    nside: int | None = None,
    *,
    method: str = "joint",
    calibrator: str = "total",
    gain_steps: int = 1,
    polarization_nside: int | Literal["same"] | None = "same",
    mask: np.ndarray | None = None,
    solver: str = "cg",
    tolerance: float = 1e-7,
    max_iterations: int = 20,
) -> Solution:
    """Solve offsets and gains in turn until no gain moves by `tolerance`.

    method: `joint`, or the paper's `per_detector`.
    calibrator: `total`, `non_stationary` or `orbital`.
    gain_steps: gains for each detector, over runs of rings of equal count; `joint` only.
    The other arguments are those of `destripe`, and serve both stages.
    """
    _check_choice("method", method, ("joint", "per_detector"))
    _check_choice("calibrator", calibrator, CALIBRATORS)
    if gain_steps not in range(1, (MAX_GAIN_STEPS if method == "joint" else 1) + 1):
        raise PolkapixError(f"gain_steps must be 1, or up to {MAX_GAIN_STEPS} with method joint")
    if not (tolerance > 0 and max_iterations >= 1):
        raise PolkapixError("tolerance and max_iterations must be positive")
    ring_set = RingSet.of(rings)
    if not ring_set.has_dipole:
        raise PolkapixError("these timelines had no velocity, so no dipole: only destripe applies")
    destriper = _destriper(ring_set, nside, polarization_nside, mask, solver)
    check_separable(destriper.sky)
    gains = Gains.first_guess(ring_set.baselines, detector_levels(ring_set), gain_steps)
    calibration = Calibration(destriper, method, calibrator)
    return _with_warnings(iterate(destriper, calibration, gains, tolerance, max_iterations))


def project(
    rings: Rings | Iterable[Rings],
    solution: Solution,
    nside: int | None = None,
    *,
    solar_dipole: str = "remove",
    polarization: bool = True,
) -> SkyMap:
    """Coadd calibrated rings, less their offsets and the orbital dipole.

    rings: those that were solved, or some of their detectors.
    solar_dipole: `remove` or `keep`.
    polarization: False maps intensity alone.
    """
    _check_choice("solar_dipole", solar_dipole, ("remove", "keep"))
    ring_set = RingSet.of(rings)
    nside = _nside_within(nside, ring_set.nside, "nside", "the rings'")
    return project_rings(ring_set, solution, nside, solar_dipole == "keep", polarization)


def _destriper(
    rings: RingSet,
    nside: int | None,
    polarization_nside: int | Literal["same"] | None,
    mask: np.ndarray | None,
    solver: str,
) -> Destriper:
    _check_choice("solver", solver, ("cg", "direct"))
    nside = _nside_within(nside, rings.nside, "nside", "the rings'")
    coarse = nside if polarization_nside == "same" else polarization_nside
    if coarse is not None:
        coarse = _nside_within(coarse, nside, "polarization_nside", "the intensity's")
    if mask is not None and np.ndim(mask) != 1:
        raise PolkapixError("mask must be one NESTED HEALPix map, as an array")
    kept = None if mask is None else kept_pixels(np.ma.filled(mask, 0), nside)
    return Destriper(SkyModel(sort_by_pixel(rings, nside), coarse, kept), solver)


def _nside_within(nside: int | None, finest: int, name: str, whose: str) -> int:
    nside = finest if nside is None else checked_nside(nside, name)
    if nside > finest:
        raise PolkapixError(f"{name} {nside} is finer than {whose} {finest}: lower it")
    return nside


def _check_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        raise PolkapixError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _with_warnings(solution: Solution) -> Solution:
    for note in solution_notes(solution):
        warnings.warn(note, stacklevel=3)
    return solution
