"""The covariance of the gains and amplitudes: H⁻¹, with the sky and the ring terms marginalized.

H = JᵀN⁻¹ZJ − BᵀF⁻¹B, where B = ΓᵀN⁻¹ZJ, so its product with a vector costs a solve. In the white
coordinates of each detector's own block H = 1 − L, and L is what the map takes. With many
detectors, L is large only in a few modes that they share. It is then measured along those alone,
and completed by Nyström's rule L ≈ LV (VᵀLV)⁻¹ VᵀL, which is exact once V spans everything.
"""

import numpy as np

from polkapix.fit.offsets import Destriper
from polkapix.fit.own_blocks import OwnBlocks
from polkapix.fit.unknowns import Unknowns
from polkapix.kernels.lanes import LANES
from polkapix.limits import MOST_EXACT_DETECTORS
from polkapix.operators.design import Design
from polkapix.operators.interface import Operator, as_columns, as_lanes

# More modes are measured until they change no error by this share.
_SETTLED = 0.01
# For each mode that is the same in all detectors, so many more are tried at a time.
_FURTHER_MODES = 2
# A direction with less than this share of its own weight left by the map is not fixed at all.
_SINGULAR = 1e-9
# Of the solves. Their errors enter H as a square, but for those between batches of weak modes.
_TOLERANCE, _FOR_WEAK_MODES = 1e-4, 1e-6
_NYSTROM_FLOOR = 1e-4


def joint_covariance(
    stage: Destriper, operator: Operator, design: Design, own: OwnBlocks, unknowns: Unknowns
) -> np.ndarray:
    """Of relative gains and of amplitudes; NaN for what is not fitted."""
    modes, detectors = _Modes(stage, operator, design, own), len(unknowns.by_detector)
    shared = modes.new(own.whitened(unknowns.shared_modes))
    if detectors <= MOST_EXACT_DETECTORS:
        modes.measure(np.hstack([shared, modes.new(np.eye(design.size), shared)]), shared.shape[1])
    else:
        count = -(-(1 + _FURTHER_MODES) * shared.shape[1] // LANES) * LANES - shared.shape[1]
        tried = np.random.default_rng(0).standard_normal((design.size, count))
        modes.measure(np.hstack([shared, modes.new(tried, shared)]), shared.shape[1])
        before, after = modes.variance(shared.shape[1]), modes.variance()
        while (after > (1 + _SETTLED) ** 2 * before).any():
            modes.measure(modes.new(modes.taken[:, -count:]))
            before, after = after, modes.variance()
    vectors, left = modes.eigen()
    loose = np.sum(vectors[:, left < _SINGULAR] ** 2, axis=1) > 1e-4
    white = own.allowed(np.eye(design.size)) + (vectors * _excess(left)) @ vectors.T
    covariance = own.spread(own.spread(white).T)
    # What the ties alone fix has no error, but for rounding.
    held = np.diag(covariance) < _SINGULAR * own.variance
    covariance[held], covariance[:, held] = 0, 0
    covariance[~own.fitted], covariance[:, ~own.fitted] = np.nan, np.nan
    unknowns.require_fixed(loose, np.diag(covariance))
    return (covariance + covariance.T) / 2


class _Modes:
    """`basis` has the orthonormal white columns V that were measured, and `taken` has LV."""

    def __init__(
        self, stage: Destriper, operator: Operator, design: Design, own: OwnBlocks
    ) -> None:
        self._stage, self._operator, self._design, self._own = stage, operator, design, own
        self.basis = self.taken = np.empty((design.size, 0))

    def new(self, vectors: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """A basis of what they add to the directions that are measured, tied or given."""
        vectors = vectors * self._own.fitted[:, None]
        vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
        return _beyond(np.hstack([self._own.tied, self.basis, *others]), vectors, 1e-6)

    def measure(self, basis: np.ndarray, weak: int = 0) -> None:
        """The first `weak` columns hold the modes that the map takes almost whole."""
        width, parts = self._operator.width, [self.taken]
        for first in range(0, basis.shape[1], width):
            apart = weak > width and first < weak
            own = basis[:, first : first + width]
            parts.append(own - self._left(own, _FOR_WEAK_MODES if apart else _TOLERANCE))
        self.basis, self.taken = np.hstack([self.basis, basis]), np.hstack(parts)

    def _left(self, white: np.ndarray, tolerance: float) -> np.ndarray:
        """H times a batch of columns."""
        operator, design, count = self._operator, self._design, white.shape[1]
        amplitudes = as_lanes(self._own.spread(white))
        b, _ = operator.sums(design=design, amplitudes=-amplitudes)
        x = self._stage.respond(operator, b, tolerance)
        del b
        unsolved, sums = operator.sums(None, x, design, amplitudes)
        correction = as_columns(x, count).T @ as_columns(unsolved, count)
        correction = operator.terms.of_all_amplitudes(correction)
        return self._own.allowed(self._own.gathered(as_columns(sums, count))) + white @ correction

    def eigen(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """H's eigenvectors and eigenvalues where they are not 1, from the first so many modes."""
        basis, taken = self.basis[:, :count], self.taken[:, :count]
        # An earlier mode is the weaker one, and the error of its solve is the smaller.
        inner = np.tril(basis.T @ taken)
        inner += np.tril(inner, -1).T
        beyond = _beyond(np.hstack([self._own.tied, basis]), taken, _NYSTROM_FLOOR)
        across, floor = beyond.T @ taken, _NYSTROM_FLOOR * np.eye(len(inner))
        outer = across @ np.linalg.solve(inner + floor, across.T)
        values, vectors = np.linalg.eigh(np.block([[inner, across.T], [across, outer]]))
        return np.hstack([basis, beyond]) @ vectors, 1 - values

    def variance(self, count: int | None = None) -> np.ndarray:
        own, (vectors, left) = self._own, self.eigen(count)
        shared = own.spread(vectors) ** 2 @ _excess(left) - np.sum(
            own.spread(own.tied) ** 2, axis=1
        )
        return own.variance + shared


def _excess(left: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(left, _SINGULAR) - 1


def _beyond(known: np.ndarray, vectors: np.ndarray, least: float) -> np.ndarray:
    """An orthonormal basis of the vectors' parts outside the known orthonormal ones."""
    for _ in range(2):
        vectors = vectors - known @ (known.T @ vectors)
    basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return basis[:, sizes > least]
