"""Checks on the dipoles: the solar against the orbital, the orbit, drifting gains, and lags."""

from collections.abc import Collection

import numpy as np

from polkapix.checks.check import Check, Suspect
from polkapix.checks.ring_dipoles import RingDipoles
from polkapix.checks.slopes import slope, slopes_by_detector
from polkapix.errors import listing
from polkapix.fit.iteration import Solution
from polkapix.fit.residuals import Residuals
from polkapix.model.circles import is_circle, spin_frequency
from polkapix.model.gains import Gains
from polkapix.rings.ringset import RingList
from polkapix.sphere.frames import rotation
from polkapix.sphere.pixels import pixel_centres
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB

# The sky's own dipole, at high latitudes, stays under either of these: a share of the solar
# dipole, or of the sky's r.m.s.
_SOLAR_TOLERANCE, _SKY_DIPOLE_SHARE = 0.012, 0.5
_MOST_FITTED_PIXELS, _FAINT_SHARE = 5000, 0.7
_PLAUSIBLE_KM_S, _MOST_OUT_OF_ECLIPTIC = (20.0, 40.0), 0.12
_LEAST_TURN_RAD, _LEAST_PHASE_RAD, _LEAST_DRIFT = 3e-4, 3e-5, 1e-4
_LEAST_MISMATCH, _MOST_POLARIZATION_BIAS = 3e-4, 5e-3
MAY_DRIFT = "If they are right, the gains drift: raise calibration.gain_steps."
TRIAL_LAG = "trial lag"
# A detector is named if its lag is this share of the largest.
_LEAST_LAG_SHARE = 0.3
_DRIFT_SIGMAS, _FEWEST_RUN_RINGS = 6.0, 8


def check_solar_dipole(residuals: Residuals, dipoles: RingDipoles, gains: Gains) -> Check:
    """With the right gain, the map holds no solar dipole once that is subtracted."""
    name, size = "solar_dipole", float(np.linalg.norm(dipoles.solar))
    fitted = (
        _dipole_of_faint_sky(residuals) if size and residuals.operator.group.max() == 0 else None
    )
    if fitted is None:
        return Check.ok(
            name, "Not tested: it needs a solar dipole, and much of the sky in one piece."
        )
    left, allowed = fitted
    spread = np.nan_to_num(gains.error / gains.value)
    allowed = max(allowed, _SOLAR_TOLERANCE * size) + 4 * size * np.abs(spread).mean()
    ratio = 1 + left @ dipoles.solar / size**2
    found = f"The solar dipole comes out {ratio:.4g} times as large as it should"
    if np.linalg.norm(left) < allowed:
        return Check.ok(name, f"{found}, which the sky's own dipole explains.")
    if np.linalg.norm(left + dipoles.solar) < max(allowed, 0.1 * size):
        cause = (
            "The signal holds no solar dipole, so the map holds its negative: set solar_dipole to "
            "{speed_km_s: 0, longitude_deg: 0, latitude_deg: 0}, or (0, 0, 0) in Python."
        )
    elif np.linalg.norm(np.cross(left, dipoles.solar)) > abs(left @ dipoles.solar):
        degrees = np.degrees(np.arccos(ratio * size / np.linalg.norm(left + dipoles.solar)))
        found = f"The solar dipole lies {degrees:.2g}° from where it should"
        cause = "Check the frame that the pointing is said to be in, and solar_dipole."
    elif gains.covariance is None:
        cause = (
            "The gains were not fitted, and look wrong by that factor: correct or calibrate them."
        )
    elif ratio < 0:
        cause = "The orbital dipole has the wrong sign: the velocity is reversed, or months off."
    elif ratio > 3:
        cause = (
            "The signal holds little or no orbital dipole, so the gains are wrong. If that dipole "
            "was removed, set timelines.dipole: solar and calibration.method: none; in Python, "
            "give a velocity of 0 and call destripe. Otherwise check the velocity's times."
        )
    else:
        cause = (
            "So it disagrees with the orbital dipole on the gain. Check the velocity's frame, unit "
            f"and times. {MAY_DRIFT}"
        )
    return Check.warning(name, f"{found}. {cause}")


def _dipole_of_faint_sky(residuals: Residuals) -> tuple[np.ndarray, float] | None:
    """The vector, and how large the sky's own could be. None if too little sky is seen."""
    pixels = residuals.where_used(residuals.entries.pixels)
    used = np.arange(0, pixels.size, -(-pixels.size // _MOST_FITTED_PIXELS) | 1)
    centres = pixel_centres(pixels[used], residuals.entries.nside)
    design = np.column_stack([np.ones(used.size), centres.T])
    intensity = residuals.where_used(residuals.sky[:, 0])[used]
    narrowest = np.linalg.eigvalsh(np.cov(centres))[0] if used.size > 40 else 0
    if narrowest < 0.1:
        return None
    faint = np.ones(used.size, bool)
    for _ in range(4):
        fit = np.linalg.lstsq(design[faint], intensity[faint])[0]
        miss = np.abs(intensity - design @ fit)
        faint = miss <= np.quantile(miss, _FAINT_SHARE)
    share = max(_SKY_DIPOLE_SHARE, 10 / np.sqrt(used.size)) / np.sqrt(3 * narrowest)
    return fit[1:], share * 1.4826 * float(np.median(miss))


def check_orbit(dipoles: RingDipoles, frame: str) -> Check:
    km_s = dipoles.orbital[dipoles.orbit_known] * SPEED_OF_LIGHT_KM_S / T_CMB
    if not km_s.any():
        return Check.ok("orbit", "Not tested: these rings do not show an orbital velocity.")
    speed = float(np.median(np.linalg.norm(km_s, axis=1)))
    aside = np.quantile(np.abs(km_s @ rotation("ecliptic", frame)[:, 2]), 0.75) / speed
    found = f"The velocity is about {speed:.1f} km/s"
    if not _PLAUSIBLE_KM_S[0] < speed < _PLAUSIBLE_KM_S[1]:
        cure = "Check its unit, and that it is barycentric and without the Sun's motion."
        return Check.warning("orbit", f"{found}, where the Earth's is 30. {cure}")
    if aside > _MOST_OUT_OF_ECLIPTIC:
        degrees = np.degrees(np.arcsin(min(aside, 1)))
        cure = "Its axes are probably not those of the frame stated for it, or for the pointing."
        return Check.warning("orbit", f"{found}, but leaves the ecliptic by {degrees:.0f}°. {cure}")
    return Check.ok("orbit", f"{found}, in the plane of the ecliptic.")


def check_orbit_fits(ring_list: RingList, dipoles: RingDipoles, frame: str) -> Suspect:
    """A velocity in the wrong axes, or at the wrong times, is the right one turned."""
    axes = rotation("ecliptic", frame).T
    turns = [slope(ring_list, *dipoles.products(np.cross(axis, dipoles.orbital))) for axis in axes]
    turns.append(slope(ring_list, *dipoles.products(dipoles.orbital)))
    if not any(turn.beyond(_LEAST_TURN_RAD) for turn in turns):
        return Suspect(Check.ok("orbit_fit", "The orbital dipole fits the signal."))
    message = (
        "The orbital dipole in the signal is not the one that the velocity predicts, which biases "
        "the gains. Check the velocity's frame, its sign, and its times against the samples'; and "
        f"that the orbital dipole has not been removed from the signal. {MAY_DRIFT}"
    )
    return Suspect(Check.warning("orbit_fit", message), sum(turn.explained for turn in turns))


def check_gains_agree(ring_list: RingList, dipoles: RingDipoles, method: str) -> Suspect:
    """Gains that were not fitted against one sky may not."""
    slopes = []
    if method != "joint":
        slopes = slopes_by_detector(ring_list, *dipoles.products(dipoles.solar + dipoles.orbital))
    off = {
        n: s.value
        for n, s in zip(ring_list.names, slopes, strict=False)
        if s.beyond(_LEAST_MISMATCH)
    }
    return Suspect(_gain_mismatch(off, method), sum(s.explained for s in slopes) if off else 0.0)


def check_against_joint(gains: Gains, joint: Gains, method: str) -> Check:
    """The same check, once the gains have been fitted against one sky on trial."""
    ratio = joint.value[:, 0] / gains.value[:, 0]
    changes = zip(
        gains.names,
        ratio / np.nanmean(ratio) - 1,
        joint.error[:, 0] / joint.value[:, 0],
        strict=True,
    )
    off = {
        n: change
        for n, change, error in changes
        if abs(change) > max(_LEAST_MISMATCH, 10 * abs(error))
    }
    return _gain_mismatch(off, method)


def _gain_mismatch(off: dict[str, float], method: str) -> Check:
    name, named = "relative_gains", listing(f"{n} ({change:+.2%})" for n, change in off.items())
    if not off:
        return Check.ok(name, "The detectors agree on the size of the dipole.")
    found = f"The detectors disagree on the size of the dipole, by about this much: {named}."
    if method == "per_detector" and max(map(abs, off.values())) < _MOST_POLARIZATION_BIAS:
        return Check.ok(
            name, f"{found} A polarized sky does this to per_detector; joint is free of it."
        )
    cure = "That leaks it into Q and U: correct their gains, or calibrate with method joint."
    return Check.warning(name, f"{found} {cure}")


def check_drift(ring_list: RingList, dipoles: RingDipoles, gains: Gains, method: str) -> Suspect:
    """The gain that each run of rings would ask for, against the scatter from ring to ring."""
    along, norm = dipoles.products(dipoles.solar + dipoles.orbital)
    owns = [ring_list.detector == d for d in range(len(ring_list.names))]
    for own in owns:
        along[own] -= norm[own] * along[own].sum() / max(norm[own].sum(), 1e-300)
    found: dict[str, float] = {}
    explained = 0.0
    for name, own in [*zip(ring_list.names, owns, strict=True), ("", ring_list.detector >= 0)]:
        by_ring = [np.bincount(ring_list.rank[own], sums[own]) for sums in (along, norm)]
        size, power = _largest_drift(*by_ring)
        found |= {name: size} if size else {}
        explained += power if name else 0.0
    if not found:
        return Suspect(Check.ok("gain_drift", "No gain drifts or jumps beyond what was fitted."))
    whose = listing(name for name in found if name) or "the detectors"
    message = (
        f"The gain of {whose} drifts or jumps, by at least {max(found.values()):.2%}. A drift "
        "mimics the orbital dipole, and can bias the gains by several times its size: raise "
        f"calibration.gain_steps above {gains.value.shape[1]}"
        f"{', with method joint' * (method != 'joint')}. A velocity that is days late looks alike, "
        "and so does a response that bends, which {kind: nonlinearity} fits."
    )
    return Suspect(Check.warning("gain_drift", message), explained)


def _largest_drift(along: np.ndarray, norm: np.ndarray) -> tuple[float, float]:
    """The largest significant change of gain, or 0, and the χ² that the finest runs explain."""
    along, norm = along[norm > 0], norm[norm > 0]
    largest = explained = 0.0
    for runs in (runs for runs in (4, 12, 36) if runs * _FEWEST_RUN_RINGS <= norm.size):
        # Steps from one ring to the next have lost a drift, and the median loses a jump.
        steps = np.diff(along / norm) / np.sqrt(1 / norm[1:] + 1 / norm[:-1])
        run = np.arange(norm.size) * runs // norm.size
        local = np.sqrt(np.bincount(run[1:], steps**2) / np.bincount(run[1:]))
        scatter = np.maximum(max(1.4826 * np.median(np.abs(steps)), 1), local / 2)
        weight = np.bincount(run, norm)
        change = np.abs(np.bincount(run, along)) / weight
        real = change > np.maximum(_DRIFT_SIGMAS * scatter / np.sqrt(weight), _LEAST_DRIFT)
        largest, explained = max(largest, (change * real).max()), float(change**2 @ weight)
    return largest, explained


def check_lag(ring_list: RingList, dipoles: RingDipoles, fitted: Collection[str]) -> Suspect:
    """A lag turns the dipole about the spin axis, against the motion. `fitted` has kinds."""
    table = ring_list.table
    known = is_circle(ring_list) & (table["sense_unknown"] == 0)
    if not known.any():
        return Suspect(
            Check.ok("lag", "Not tested: the rings do not show a spin axis and its sense.")
        )
    turned = np.cross(table["axis"], dipoles.solar + dipoles.orbital) * known[:, None]
    products = dipoles.products(turned)
    each, common = slopes_by_detector(ring_list, *products), slope(ring_list, *products)
    if not any(s.beyond(_LEAST_PHASE_RAD) for s in (*each, common)):
        return Suspect(Check.ok("lag", "The dipole is in phase with the pointing."))
    # The map passes a lag on to the others' residuals, so these cannot say whose it is.
    check = _lag_warning(ring_list, "some detectors", max((s.value for s in each), key=abs), fitted)
    return Suspect(check, sum(s.explained for s in each))


def check_fitted_lag(solution: Solution, trial: Solution) -> Check:
    """The same warning, for the detectors in which a lag that was fitted on trial is large."""
    ring_list, lag = solution.ring_list, trial.templates[TRIAL_LAG]
    turns = 2 * np.pi * np.median(spin_frequency(ring_list)) * np.array(lag.template.parts)
    phases = np.nan_to_num(lag.amplitude) @ (turns / (1 + turns**2))
    largest = max(phases, key=abs)
    late = np.array(ring_list.names)[np.abs(phases) >= _LEAST_LAG_SHARE * abs(largest)]
    kinds = {each.settings["kind"] for each in solution.fitted_templates}
    return _lag_warning(ring_list, listing(late, 6), largest, kinds)


def _lag_warning(ring_list: RingList, whose: str, phase: float, fitted: Collection[str]) -> Check:
    delay_ms = 1e3 * phase / (2 * np.pi * np.median(spin_frequency(ring_list)))
    cure = "add {kind: lag} to templates"
    if "lag" in fitted:
        cure = "give the lag template other time constants"
    elif ring_list.baseline_s:
        cure = "take it out of the timelines"
    shift = "a shift along the scan (add {kind: pointing}), " * ("pointing" not in fitted)
    message = (
        f"The dipole of {whose} is {'late' if phase > 0 else 'early'}, by about "
        f"{abs(delay_ms):.2g} ms, which biases the gains. If a slow time constant does this, "
        f"{cure}. These look alike: {shift}sidelobes (check beam_moments), and signal times that "
        "are off against the pointing's."
    )
    return Check.warning("lag", message)
