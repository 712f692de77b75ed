"""The dipole of each ring's residuals. Faults of gain, orbit and timing all show there."""

from dataclasses import dataclass

import numpy as np

from polkapix.fit.residuals import Residuals
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, QUAD, load, quad, store
from polkapix.operators.entries import DATA
from polkapix.operators.sky_fit import span
from polkapix.sphere.pixels import pixel_centres

# A ring tells a dipole's part along a direction only if it spreads this far in it.
_LEAST_SPREAD = 1e-3
_MOST_FITTED_PIXELS = 20_000


@dataclass(frozen=True)
class RingDipoles:
    """Vectors in K, in the rings' frame: a dipole is vector · n, for the direction n.

    solar: (3,). orbital: (baselines, 3). orbit_known: where a ring fixes all three components.
    residual, spread: Σ weight · n · residual and Σ weight · n nᵀ, with n less its ring's mean.
    """

    solar: np.ndarray
    orbital: np.ndarray
    orbit_known: np.ndarray
    residual: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, residuals: Residuals) -> "RingDipoles":
        entries, sky = residuals.entries, residuals.operator.sky
        centres, used = pixel_centres(entries.pixels, entries.nside), residuals.operator.used_pixels
        data = entries.data if entries.has_dipole else np.empty(0, DATA)
        inputs = entries.geometry, data, entries.start, centres, used, residuals.values
        patches, count = sky.patches, len(entries.ring_list)
        sums = sky.summed(
            (count, 4, 1, QUAD),
            lambda a, b, out: _add(*inputs, patches[a], patches[b], out.reshape(-1, 1, QUAD)),
        ).reshape(count, 2 * LANES)
        hits, mean, products = np.maximum(sums[:, :1], 1), sums[:, 1:4], sums[:, _PRODUCTS]
        values, vectors = np.linalg.eigh(products / hits[..., None])
        inverse = np.divide(1, values, out=0 * values, where=values > _LEAST_SPREAD)
        orbital = np.einsum("rij,rj,rkj,rk->ri", vectors, inverse, vectors, sums[:, 7:10] / hits)
        weight = residuals.weight[:, None]
        residual = weight * (sums[:, 4:7] - mean * residuals.sums[:, None] / hits)
        spread = weight[..., None] * (products - mean[:, None] * (mean / hits)[..., None])
        solar = np.zeros(3)
        if entries.has_dipole:
            some = entries.sampled_pixels(-(-entries.all_pixels.size // _MOST_FITTED_PIXELS))
            seen = centres.T[some], data["solar"][entries.start[some]]
            directions, dipole = map(entries.share.joined, seen)
            solar = np.linalg.lstsq(directions, dipole)[0]
        known = (inverse > 0).all(axis=1) & residuals.operator.active
        return cls(solar, orbital, known, residual, spread)

    def products(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `slopes.slope` takes, for a term that is a dipole of this vector in each ring."""
        along = np.einsum("ri,ri->r", vectors, self.residual)
        return along, np.einsum("ri,rij,rj->r", vectors, self.spread, vectors)

    def excess(self) -> np.ndarray:
        """By ring: the power in the residuals' dipole, over that of white noise."""
        values, vectors = np.linalg.eigh(self.spread)
        parts = np.einsum("rij,ri->rj", vectors, self.residual)[:, 1:]
        return np.mean(parts**2 / np.maximum(values[:, 1:], 1e-300), axis=1)


_PRODUCTS = np.array([[10, 11, 12], [11, 13, 14], [12, 14, 15]])


@kernel
def _add(
    geometry: np.ndarray,
    data: np.ndarray,
    start: np.ndarray,
    centres: np.ndarray,
    used: np.ndarray,
    residual: np.ndarray,
    first: int,
    last: int,
    sums: np.ndarray,
) -> None:
    """Over each ring's hits: 1, n, n · residual, n · the orbital dipole, and n's products."""
    for p in range(first, last):
        if not used[p]:
            continue
        x, y, z = centres[0, p], centres[1, p], centres[2, p]
        for e in span(start, p):
            row, hits = 4 * np.int64(geometry[e].segment), np.float64(geometry[e].hits)
            r, m = residual[e], np.float64(data[e].moving) if data.size else 0.0
            terms = (
                quad(1, x, y, z),
                quad(r * x, r * y, r * z, m * x),
                quad(m * y, m * z, x * x, x * y),
                quad(x * z, y * y, y * z, z * z),
            )
            for k in range(4):
                store(sums, row + k, load(sums, row + k) + hits * terms[k])
