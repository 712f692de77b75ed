"""Finding a plate whose stated angle is doubled, halved or reversed.

Demodulated with the right angle, all crossings of one place agree on its Q and U, whatever their
direction. What the plate emits agrees only if that direction is ignored, so that is tried too.
"""

import numpy as np

from polkapix.checks.plate import LOST, Track, directions
from polkapix.timelines.angles import bearing

# The true angle over the stated one.
_FAULTS = {0.5: "doubled", 2: "halved", -1: "reversed"}
_FAULTS |= {-0.5: "doubled and reversed", -2: "halved and reversed"}
# That ratio, and whether the scan's direction counts.
_TRIALS = [(1, True), *((ratio, True) for ratio in _FAULTS), *((r, False) for r in (0.5, 1, 2))]
# A place is a cube of an eighth of the sphere's radius.
_CELLS, _SIGMAS = 17, 5.0


class AngleSearch:
    """Of one detector, whose ψ includes the plate's stated angle."""

    def __init__(self) -> None:
        self._sums = np.zeros((len(_TRIALS), 3, _CELLS**3))

    def add(self, track: Track) -> None:
        usable = np.isfinite(track.theta + track.phi + track.psi) & (np.abs(track.signal) < 1e30)
        usable &= True if track.flag is None else ~track.flag
        if usable.sum() < 3:
            return
        theta, phi, psi = track.theta[usable], track.phi[usable], track.psi[usable]
        scan = bearing(np.array([theta[:-1], theta[1:]]), np.array([phi[:-1], phi[1:]]))
        scan, turned = np.array([scan, (psi[:-1] - scan) % (2 * np.pi)], np.float32)
        sight = directions(*np.array([theta[:-2], phi[:-2]], np.float32))
        place = (np.rint(sight * (_CELLS // 2)) + _CELLS // 2).astype(int) @ _CELLS ** np.arange(3)
        crossings = np.flatnonzero(np.diff(place, prepend=-1))
        # Steps between samples are rid of the intensity and of drifts.
        steps = np.diff(track.signal[usable][:-1]) * (np.diff(np.flatnonzero(usable)[:-1]) == 1)
        for sums, (ratio, on_sky) in zip(self._sums, _TRIALS, strict=True):
            twice = 2 * (ratio * turned + on_sky * scan)
            q, u = (np.add.reduceat(steps * np.diff(f(twice)), crossings) for f in (np.cos, np.sin))
            sums += [np.bincount(place[crossings], v, _CELLS**3) for v in (q, u, q * q + u * u)]

    def warning(self) -> str | None:
        q, u, power = self._sums.transpose(1, 0, 2)
        agreement = dict(zip(_TRIALS, (q * q + u * u) / power.clip(1e-300), strict=True))
        ratio = max(_FAULTS, key=lambda ratio: agreement[ratio, True].sum())
        for rival in ((1, True), (abs(ratio), False)):
            lead = agreement[ratio, True] - agreement[rival]
            if lead.sum() <= _SIGMAS * np.linalg.norm(lead):
                return None
        return (
            f"the half-wave plate's angle looks {_FAULTS[ratio]}, {LOST}: crossings of the sky "
            f"agree on them only if it is multiplied by {ratio:g}. Correct hwp_angle in the "
            "timelines, or psi if that includes the plate"
        )
