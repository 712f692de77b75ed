"""Checks on the beams, the zodiacal light, a bent response and a plate's own signal.

They name no detector: the map passes one's fault on to the residuals of all the others.
"""

import numpy as np

from polkapix.checks.check import Check, Suspect
from polkapix.checks.optical_terms import Found, optical_terms
from polkapix.checks.slopes import Slope
from polkapix.fit.iteration import Solution
from polkapix.fit.residuals import Residuals
from polkapix.model.circles import mostly_circles
from polkapix.rings.plate import plate_left_in
from polkapix.sphere.tangent import pixel_width

_ARCSEC = np.radians(1 / 3600)
# What is large enough to matter: a shift in pixel widths, and one of the dipole in radians.
_LEAST_SHIFT, _LEAST_TILT = 1e-3, 3e-5
# The same for the other effects, in their templates' units.
_LEAST = {"beam_width": 0.03, "ellipticity": 0.05, "zodiacal": 5e-8, "nonlinearity": 5e-4}
_LEAST_PLATE_K, _LEAST_CHI_SQUARE = 2e-8, 50.0
_SOUND = {
    "pointing": "The detectors look where they are said to.",
    "beam_moments": "The beams see the dipole as they are said to.",
    "beam_width": "The beams are equally wide.",
    "ellipticity": "The beams are round.",
    "zodiacal": "No zodiacal light stands out.",
    "nonlinearity": "The response does not bend with the signal.",
    "plate": "No signal of the plate's own stands out.",
}
_FAULTS = {
    "beam_width": "The beams differ in width, by {size:.2g}% or more, which leaks the sky's "
    "curvature into Q and U: add {{kind: beam_width}} to templates{widths}.",
    "ellipticity": "The beams are elliptical, by {size:.2g}% or more, which leaks the sky's "
    "curvature into Q and U: add {{kind: ellipticity}} to templates{widths}.",
    "zodiacal": "The sky changes with the season as the zodiacal light does, which adds large "
    "scales to the map: add {{kind: zodiacal}} to templates.",
    "nonlinearity": "The gain changes with the signal, by {size:.2g} per K or more, which biases "
    "the gains: add {{kind: nonlinearity}} to templates. A gain that drifts as the level does "
    "looks alike, and needs more calibration.gain_steps.",
}
_LAG = "a lag, or signal times that are off,"


def optical_suspects(residuals: Residuals, solution: Solution) -> list[Suspect]:
    found, ring_list = optical_terms(residuals, solution), residuals.ring_list
    fitted = {each.settings["kind"]: each.settings for each in solution.fitted_templates}
    stated = all(fitted.get("subpixel", {}).get("fwhm_arcmin") or [None])
    widths = ", and give each detector's fwhm_arcmin" * (not stated)
    suspects = []
    if shifts := found.get("pointing"):
        width = pixel_width(residuals.entries.nside)
        suspects.append(_check_pointing(shifts, _LEAST_SHIFT * width, "pointing" in fitted))
        # On circles this is the check `lag`, which reads all entries.
        if not mostly_circles(ring_list):
            suspects.append(_check_dipole(shifts, suspects[0].explained > 0, "pointing" in fitted))
    for name in _FAULTS.keys() & found.keys():
        size, explained = _largest(found[name], _LEAST[name], each=name != "zodiacal")
        suspects.append(_judged(name, _FAULTS[name].format(size=size, widths=widths), explained))
    if "plate" in found:
        message = (
            "The signal has a part that turns with four times the plate's angle and not with the "
            "sky, which goes into Q and U: add {kind: plate} to templates."
        )
        suspects.append(_judged("plate", message, _largest(found["plate"], _LEAST_PLATE_K)[1]))
    return sorted(suspects, key=lambda suspect: list(_SOUND).index(suspect.check.name))


def check_plate(solution: Solution) -> Check | None:
    """A failed check, if ring-making found other harmonics than the fourth and left them in."""
    message = plate_left_in(solution.ring_list)
    return Check.warning("plate", f"{message}.") if message else None


def _check_pointing(shifts: Found, least_rad: float, is_fitted: bool) -> Suspect:
    """A shift moves the sky as far as the dipole. A slow lag, or a sidelobe, moves only that."""
    whole, sky, dipole = (_part(shifts, k) for k in range(3))
    size, explained = _largest(whole, least_rad / _ARCSEC, each=not is_fitted)
    of_sky = _largest(sky, least_rad / _ARCSEC, each=not is_fitted)[1]
    if not of_sky or explained < _largest(dipole, 0, each=not is_fitted)[1]:
        explained = 0
    found = f'The detectors look {size:.2g}" or more from where they are said to'
    cure = "add {kind: pointing} to templates"
    if is_fitted or _largest(whole, least_rad / _ARCSEC, each=False)[1] > explained / 2:
        found = f"{found}, and all in the same way"
        cure = "correct the pointing, since no template fits a shift that all share"
    message = f"{found}, which leaks the sky's slopes into the map: {cure}. "
    return _judged("pointing", f"{message}Along the scan, {_LAG} looks alike.", explained)


def _check_dipole(shifts: Found, sky_moves: bool, is_fitted: bool) -> Suspect:
    size, explained = _largest(_part(shifts, 2), _LEAST_TILT / _ARCSEC)
    message = (
        f"The dipole is turned by {size * _ARCSEC:.1g} rad or more against the sky, which biases "
        f"the gains. Sidelobes do this: check each detector's beam_moments. Along the scan, {_LAG} "
        "looks alike" + ", and so does a shift that {kind: pointing} would fit" * (not is_fitted)
    )
    return _judged("beam_moments", f"{message}.", 0 if sky_moves else explained)


def _part(found: Found, k: int) -> Found:
    return Found(found.each[2 * k : 2 * k + 2], found.common[2 * k : 2 * k + 2])


def _largest(found: Found, least: float, each: bool = True) -> tuple[float, float]:
    """The largest amplitude that is real, and the χ² that the effect explains; or else zeros."""
    tests: list[list[Slope]] = [found.common, [s for column in found.each for s in column] * each]
    real = [(s, test) for test in tests for s in test if s.beyond(least)]
    size = max((abs(s.value) for s, _ in real), default=0.0)
    explained = max((sum(s.explained for s in test) for _, test in real), default=0.0)
    return size, explained * (explained > _LEAST_CHI_SQUARE)


def _judged(name: str, message: str, explained: float) -> Suspect:
    check = Check.warning(name, message) if explained else Check.ok(name, _SOUND[name])
    return Suspect(check, explained)
