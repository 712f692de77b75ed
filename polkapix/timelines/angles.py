"""The angle that the sky sees, and telling one in degrees from one in radians by a few samples.

Size alone cannot tell: an unwrapped ψ, or one that includes a half-wave plate's angle, has any
size. But a polarizer keeps its angle to the scan, and that holds in one unit only.
"""

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.timelines.precision import LARGEST_UNWRAPPED

# Unevenly spaced, so that the probes cannot keep step with the spin.
_PROBES = np.sort(np.arange(1, 65) * (np.sqrt(5) - 1) / 2 % 1)
_WIDEST_WRAPPED = 8 * np.pi
_FEWEST_PROBES = 16
# The kernels' sines take up to ten times this.
_LARGEST_KEPT = 1e5


def within_range(angle: np.ndarray) -> np.ndarray:
    """An angle that has run on for many turns, less those turns. Any other is left as it is."""
    probes = np.abs(np.append(angle[:: angle.size // _PROBES.size + 1], angle[-1:]))
    if not ((probes > _LARGEST_KEPT) & (probes < LARGEST_UNWRAPPED)).any():
        return angle
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(angle) < LARGEST_UNWRAPPED, angle % (2 * np.pi), angle)


def through_plate(psi: np.ndarray, plate: np.ndarray) -> np.ndarray:
    """ψ + 2 `plate`, within ±π."""
    _check_plate_unit(plate)
    seen = psi + 2 * plate
    with np.errstate(invalid="ignore"):
        seen -= 2 * np.pi * np.rint(seen / (2 * np.pi))
    return seen


def _check_plate_unit(plate: np.ndarray) -> None:
    """An angle in radians that grows beyond a few turns never wraps round."""
    if plate.size <= _PROBES.size:
        return
    given = plate[(_PROBES * (plate.size - 1)).astype(np.intp)]
    given = given[np.abs(given) <= 360]
    steps = np.diff(given)
    wraps = min(np.sum(steps > _WIDEST_WRAPPED), np.sum(steps < -_WIDEST_WRAPPED))
    if given.size > _PROBES.size / 2 and wraps > 2:
        raise PolkapixError(
            f"the plate's angle (hwp_angle) wraps round between {given.min():.4g} and "
            f"{given.max():.4g}, so it is in degrees: convert it to radians, or state that its "
            "unit is deg"
        )


def check_psi_unit(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    ring: np.ndarray | None,
    flag: np.ndarray | None,
) -> None:
    """Refuse a ψ that follows the scan's direction only if it is read as degrees."""
    if psi.size <= _PROBES.size:
        return
    at = (_PROBES * (psi.size - 1)).astype(np.intp)
    if np.abs(psi[at]).max() < _WIDEST_WRAPPED / 2:
        return
    pairs = np.array([at, at + 1])
    good = np.isfinite([theta[pairs], phi[pairs], psi[pairs]]).all(axis=(0, 1))
    if ring is not None:
        good &= (ring[at] >= 0) & (ring[at] == ring[at + 1])
    if flag is not None:
        good &= ~flag[pairs].any(axis=0)
    pairs = pairs[:, good]
    given = psi[pairs[0]]
    if given.size < _FEWEST_PROBES or np.ptp(given) < _WIDEST_WRAPPED:
        return
    if (np.diff(given) >= 0).all() or (np.diff(given) <= 0).all():
        return
    scan = bearing(theta[pairs], phi[pairs])
    misfit = min(_spread(scan - sign * np.radians(given)) for sign in (1, -1))
    if misfit < 0.1 * min(_spread(scan), _spread(scan - given)):
        raise PolkapixError(
            f"the angle ψ (psi) runs from {given.min():.4g} to {given.max():.4g}, and follows the "
            "scan only if it is in degrees: convert it to radians, or state that its unit is deg"
        )


def bearing(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """From the first point of each pair to the second, from south towards east."""
    turn = phi[1] - phi[0]
    (sin_from, sin_to), (cos_from, cos_to) = np.sin(theta), np.cos(theta)
    return np.arctan2(sin_to * np.sin(turn), cos_from * sin_to * np.cos(turn) - sin_from * cos_to)


def _spread(angle: np.ndarray) -> float:
    """0 for angles that are equal up to half turns, and 1 for random ones."""
    return float(1 - np.abs(np.exp(2j * angle).mean()))
