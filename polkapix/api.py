"""The Python interface to the stages that follow ring-making."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from polkapix.arguments import (
    baseline_noise,
    check_choice,
    noise_setting,
    nside_within,
    template_settings,
)
from polkapix.chain.in_process import Fitting, run_chain
from polkapix.checks.check import Check
from polkapix.checks.examine import Examination
from polkapix.checks.maps import check_solved
from polkapix.errors import PolkapixError
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.per_detector import check_separable
from polkapix.limits import MAX_GAIN_STEPS
from polkapix.model.masks import kept_pixels
from polkapix.model.templates.carried import with_map_columns
from polkapix.model.terms import CALIBRATORS
from polkapix.noise.measure import DetectorNoise, MeasuredNoise
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.products.maps import SkyMap, project_rings
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingSet
from polkapix.rings.stretches import BASELINE_TOLERANCE
from polkapix.timelines.beams import beam_fault, with_beams

Noise = Literal["measured"] | Mapping[str, Any] | None


@dataclass(frozen=True)
class CheckedSolution(Solution):
    """With the outcome of every check, and the maps that its `sky` templates were made from.

    measured_noise: by detector's name, after `noise="measured"`.
    """

    checks: tuple[Check, ...] = field(default=(), repr=False)
    template_maps: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    measured_noise: Mapping[str, DetectorNoise] = field(default_factory=dict, repr=False)


def destripe(
    rings: Rings | Iterable[Rings],
    nside: int | None = None,
    *,
    polarization_nside: int | Literal["same"] | None = "same",
    mask: np.ndarray | None = None,
    solver: str = "cg",
    tolerance: float | None = None,
    noise: Noise = None,
    robust_weights: bool = True,
    weights: str = "detector",
    baseline_s: float | None = None,
) -> CheckedSolution:
    """Solve one offset per detector and ring, with the detectors' gains held fixed.

    rings: from `make_rings`, of one detector or of several.
    nside: of the sky's intensity; the rings' if left out.
    polarization_nside: of its Q and U, no finer than `nside`; None fits intensity alone.
    mask: a NESTED map in the rings' frame, at any nside; 1 keeps a pixel.
    solver: `cg` or `direct`.
    tolerance: the relative residual at which `cg` stops. Rings hold seven digits, so it is 1e-8;
        for short baselines it is 1e-3, of the noise that they fit.
    noise: `measured`, or a spectrum such as {"alpha": 1.5, "f_knee": 0.2}, as a prior on the noise
        within rings. Short baselines have it measured if it is left out.
    robust_weights: whether each ring is weighted by its own noise.
    weights: `horn` gives both detectors of a horn one weight.
    baseline_s: that of `make_rings`, which the rings remember.
    """
    if tolerance is not None and not 1e-14 <= tolerance <= 1e-2:
        raise PolkapixError(f"tolerance must be from 1e-14 to 0.01, not {tolerance}")
    ring_set = RingSet.of(rings)
    noise = baseline_noise(ring_set, baseline_s, noise)
    destriper = _destriper(ring_set, nside, polarization_nside, mask, solver)
    destriper = replace(destriper, tolerance=tolerance or max(destriper.tolerance, 1e-8))
    guess: dict[str, Any] = {"robust_weights": robust_weights, "by_horn": _by_horn(weights)}
    guess["templates"] = _with_beams([], ring_set)
    return _checked(*run_chain(ring_set, destriper, noise_setting(noise), Fitting(), **guess))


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
    templates: Sequence[Mapping[str, Any] | str] = (),
    noise: Noise = None,
    robust_weights: bool = True,
    weights: str = "detector",
    baseline_s: float | None = None,
) -> CheckedSolution:
    """Solve offsets and gains in turn until no gain moves by `tolerance`.

    method: `joint`, the paper's `per_detector`, or `none` to fit the templates alone.
    calibrator: `total`, `non_stationary` or `orbital`.
    gain_steps: gains for each detector, over runs of rings of equal count; `joint` only.
    templates: as in the configuration. A `map` may also be an array: I, or I, Q and U, NESTED
        and in the rings' frame.
    tolerance: the relative change of the gains at which the iteration stops.
    max_iterations: beyond these it fails.
    rings, nside, polarization_nside, mask, solver: as for `destripe`; they serve both stages.
    noise, robust_weights, weights, baseline_s: as for `destripe`.
    """
    check_choice("method", method, ("joint", "per_detector", "none"))
    check_choice("calibrator", calibrator, CALIBRATORS)
    if gain_steps not in range(1, (MAX_GAIN_STEPS if method == "joint" else 1) + 1):
        raise PolkapixError(f"gain_steps must be 1, or up to {MAX_GAIN_STEPS} with method joint")
    if not (tolerance > 0 and max_iterations >= 1):
        raise PolkapixError("tolerance and max_iterations must be positive")
    ring_set = RingSet.of(rings)
    if method != "none" and not ring_set.has_dipole:
        raise PolkapixError("these timelines had no velocity, so no dipole: only destripe applies")
    noise = baseline_noise(ring_set, baseline_s, noise)
    prior, (settings, maps) = (
        noise_setting(noise, method),
        template_settings(templates, method, ring_set),
    )
    settings = _with_beams(settings, ring_set)
    destriper = _destriper(
        with_map_columns(ring_set, maps), nside, polarization_nside, mask, solver
    )
    if method != "none":
        check_separable(destriper.sky)
    found = run_chain(
        ring_set,
        destriper,
        prior,
        Fitting(method, calibrator, tolerance, max_iterations),
        gain_steps=gain_steps,
        templates=settings,
        robust_weights=robust_weights,
        by_horn=_by_horn(weights),
    )
    return replace(_checked(*found), template_maps=maps)


def project(
    rings: Rings | Iterable[Rings],
    solution: Solution,
    nside: int | None = None,
    *,
    solar_dipole: str = "remove",
    polarization: bool = True,
) -> SkyMap:
    """Coadd calibrated rings, less the fitted terms and the orbital dipole.

    rings: those that were solved, or some of their detectors.
    solution: from `destripe` or `calibrate`.
    nside: of the map; the rings' if left out.
    solar_dipole: `remove` or `keep`.
    polarization: False maps intensity alone.
    """
    check_choice("solar_dipole", solar_dipole, ("remove", "keep"))
    ring_set = RingSet.of(rings)
    nside = nside_within(nside, ring_set.nside, "nside", "the rings'")
    ring_set = with_map_columns(ring_set, getattr(solution, "template_maps", {}))
    sky = project_rings(ring_set, solution, nside, solar_dipole == "keep", polarization)
    if (check := check_solved(sky)).failed:
        warnings.warn(check.message.replace("maps.", "").replace(": false", "=False"), stacklevel=2)
    return sky


def write_map(path: str | Path, sky: SkyMap, convention: str = "cosmo") -> None:
    """Write a map as the workflow's map.fits.

    path: of the FITS file.
    sky: from `project`.
    convention: `cosmo`, or `iau`, which negates U.
    """
    from polkapix.formats import map_files

    check_choice("convention", convention, ("cosmo", "iau"))
    map_files.write_map(path, sky, {"convention": convention, "solar_dipole": sky.solar_dipole})


def _destriper(
    rings: RingSet,
    nside: int | None,
    polarization_nside: int | Literal["same"] | None,
    mask: np.ndarray | None,
    solver: str,
) -> Destriper:
    check_choice("solver", solver, ("cg", "direct"))
    nside = nside_within(nside, rings.nside, "nside", "the rings'")
    coarse = nside if polarization_nside == "same" else polarization_nside
    if coarse is not None:
        coarse = nside_within(coarse, nside, "polarization_nside", "the intensity's")
    if mask is not None and np.ndim(mask) != 1:
        raise PolkapixError("mask must be one NESTED HEALPix map, as an array")
    kept = None if mask is None else kept_pixels(np.ma.filled(mask, 0), nside)
    destriper = Destriper(SkyModel(sort_by_pixel(rings, nside), coarse, kept), solver)
    short = rings.ring_list.baseline_s
    return replace(destriper, tolerance=BASELINE_TOLERANCE) if short else destriper


def _with_beams(templates: list[dict[str, Any]], rings: RingSet) -> list[dict[str, Any]]:
    widths = {detector.name: detector.fwhm_arcmin for detector in rings.detectors}
    if fault := beam_fault((each["kind"] for each in templates), rings.subpixel, widths):
        raise PolkapixError(f"templates: {fault}")
    return with_beams(templates, rings.subpixel, list(widths.values()))


def _by_horn(weights: str) -> bool:
    check_choice("weights", weights, ("detector", "horn"))
    return weights == "horn"


def _checked(found: Examination, measured: MeasuredNoise | None) -> CheckedSolution:
    for check in found.checks:
        if check.failed:
            warnings.warn(check.message, stacklevel=3)
    own = {each.name: getattr(found.solution, each.name) for each in fields(found.solution)}
    by_name = {each.detector: each for each in measured.detectors} if measured else {}
    return CheckedSolution(**own, checks=tuple(found.checks), measured_noise=by_name)
