"""Where a beam looks and how it is turned, sample by sample; and the dipole that all of it sees.

The beam's z axis is the line of sight, its x axis lies at ψ − angle_deg before any plate, and
y = z × x. With no angle_deg, x lies along the scan.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.sphere.dipole import Motion, interpolate_orbit
from polkapix.sphere.pointing import Located, sight_vectors
from polkapix.sphere.solar import T_CMB
from polkapix.timelines.angles import bearing
from polkapix.timelines.detector import BeamMoments
from polkapix.timelines.timeline import Timeline

# So many samples' vectors stay in the cache.
_BLOCK = 4096
_PROBES = np.arange(1, 65) * (np.sqrt(5) - 1) / 2 % 1
# The mean of exp(iδ) is longer than this if ψ keeps its angle δ to the scan.
_STEADY = 0.9
# In rad from one sample to the next: only a plate turns ψ faster.
_SLOW = 0.02


class Sights(NamedTuple):
    """Of one ring. `vectors(part)` is (6, samples): z, then x, in the frame of `motion`."""

    vectors: Callable[[slice], np.ndarray]
    motion: Motion
    time: np.ndarray

    @property
    def beta(self) -> np.ndarray:
        """The whole velocity over c, in the ring's middle."""
        orbital = np.zeros((3, 1))
        if self.motion.time.size and self.time.size:
            interpolate_orbit(self.motion, self.time[[self.time.size // 2]], orbital)
        return self.motion.solar + orbital[:, 0]

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        for first in range(0, self.time.size, _BLOCK):
            yield first, self.vectors(slice(first, min(first + _BLOCK, self.time.size)))


def vectors_of(
    timeline: Timeline, ring: slice, good: np.ndarray, angle_deg: float | None, matrix: np.ndarray
) -> Callable[[slice], np.ndarray]:
    """For `Sights`. `good` marks the ring's samples whose pointing can be trusted."""
    theta, phi, psi = timeline.theta[ring], timeline.phi[ring], timeline.psi[ring]

    @cache
    def x_angles() -> np.ndarray:
        with np.errstate(invalid="ignore"):
            own = psi if timeline.plate is None else psi - 2 * timeline.plate[ring]
            return _x_angles(theta, phi, own, good, angle_deg)

    return lambda part: sight_vectors(theta[part], phi[part], x_angles()[part], matrix)


def _x_angles(
    theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, good: np.ndarray, angle_deg: float | None
) -> np.ndarray:
    """A ψ that hides a plate, or is folded into half a turn, cannot give x. The scan then does."""
    at = (_PROBES * (psi.size - 1)).astype(np.intp)[: psi.size - 1]
    pairs = np.array([at, at + 1])
    pairs = pairs[:, good[pairs].all(axis=0)]
    if not pairs.size:
        return psi - np.radians(angle_deg or 0)
    to_scan = np.exp(1j * (psi[pairs[0]] - bearing(theta[pairs], phi[pairs]))).mean()
    if abs(to_scan) > _STEADY:
        return psi - (np.angle(to_scan) if angle_deg is None else np.radians(angle_deg))
    slow = np.median(np.abs(np.diff(psi[pairs], axis=0))) < _SLOW
    if angle_deg is not None and slow and np.ptp(psi[good]) > np.pi:
        return psi - np.radians(angle_deg)
    own = np.arange(psi.size)
    ahead = np.append(good[1:], False)
    pairs = np.array([own, np.where(ahead, own + 1, own - 1)])
    return np.nan_to_num(bearing(theta[pairs], phi[pairs])) + np.pi * ~ahead


def through_beam(located: Located, sights: Sights, moments: BeamMoments | None) -> Located:
    """With the dipole's terms as the whole beam sees them: a pencil's, and the moments' excess."""
    _, motion, time = sights
    if moments is None or not motion.time.size:
        return located
    first = T_CMB * (np.array(moments.first) - [0, 0, 1])
    second = np.zeros((3, 3))
    if moments.second is not None:
        quadrupole = 1 + T_CMB * motion.response[1] if motion.response.size else 1.0
        second = T_CMB * quadrupole * (np.array(moments.second) - np.diag([0, 0, 1]))
    terms, beta = np.array(located[3:]), np.empty((3, _BLOCK))
    for start, vectors in sights.blocks():
        interpolate_orbit(motion, time[start : start + _BLOCK], beta)
        _add_excess(vectors, beta, motion.solar, first, second, start, terms)
    return Located(*located[:3], *terms)


@kernel
def _add_excess(
    vectors: np.ndarray,
    beta: np.ndarray,
    sun: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    start: int,
    terms: np.ndarray,
) -> None:
    axes, solar, orbital = np.empty((3, 3)), np.empty(3), np.empty(3)
    for i in range(vectors.shape[1]):
        for k in range(3):
            after, last = (k + 1) % 3, (k + 2) % 3
            axes[0, k], axes[2, k] = vectors[3 + k, i], vectors[k, i]
            axes[1, k] = vectors[after, i] * vectors[3 + last, i]
            axes[1, k] -= vectors[last, i] * vectors[3 + after, i]
        for k in range(3):
            solar[k] = axes[k, 0] * sun[0] + axes[k, 1] * sun[1] + axes[k, 2] * sun[2]
            orbital[k] = axes[k, 0] * beta[0, i] + axes[k, 1] * beta[1, i] + axes[k, 2] * beta[2, i]
        fixed = alone = coupling = 0.0
        for j in range(3):
            fixed, alone = fixed + first[j] * solar[j], alone + first[j] * orbital[j]
            for k in range(3):
                fixed += second[j, k] * solar[j] * solar[k]
                alone += second[j, k] * orbital[j] * orbital[k]
                coupling += second[j, k] * (solar[j] * orbital[k] + orbital[j] * solar[k])
        terms[0, start + i] += fixed
        terms[1, start + i] += alone + coupling
        terms[2, start + i] += coupling
