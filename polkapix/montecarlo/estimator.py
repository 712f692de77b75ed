"""A campaign's power spectra: by multipole or in bands, on the solved sky or under a mask."""

from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import healpy
import numpy as np

from polkapix.errors import PolkapixError
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.products.spectra import harmonics_of, largest_multipole, white_levels
from polkapix.sphere.pixels import pixel_centres

# Among the SPECTRA, those of each pair of spins, and their places in NaMaster's order.
_BY_SPINS = {(0, 0): {0: 0}, (0, 2): {3: 0, 4: 1}, (2, 2): {1: 0, 5: 1, 2: 3}}


def can_decouple() -> bool:
    return find_spec("pymaster") is not None


class Harmonics(NamedTuple):
    """T, E and B of a map under its `weights`, which are those of I and of Q and U."""

    alm: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Estimator:
    """mask: NESTED weights at the maps' nside.

    edges: band i has the multipoles edges[i]:edges[i + 1]. With none, each ℓ from 0 has its own.
    decoupled: by NaMaster. Otherwise the spectra are only divided by the sky fraction.
    """

    mask: np.ndarray | None = field(default=None, repr=False)
    edges: tuple[int, ...] = ()
    decoupled: bool = False
    _workspaces: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def multipoles(self, count: int) -> np.ndarray:
        """Of spectra that have so many values: each band's middle."""
        edges = np.array(self.edges)
        return (edges[:-1] + edges[1:] - 1) / 2 if self.edges else np.arange(count)

    def spectra(self, sky: SkyMap, lmax: int | None = None) -> np.ndarray:
        """In the order of SPECTRA, in K². Bands take the place of `lmax`."""
        own = self.harmonics(sky, lmax)
        return self.cross(own, own)

    def harmonics(self, sky: SkyMap, lmax: int | None = None) -> Harmonics:
        lmax = self.edges[-1] - 1 if self.edges else largest_multipole(sky.nside, lmax)
        weights = sky.iqu[:2] != UNSEEN
        if self.mask is not None:
            weights = weights * self.mask
            iqu = np.where(sky.solved, sky.iqu, 0)
            iqu[0] -= _monopole_and_dipole(iqu[0], weights[0], sky.nside)
            sky = replace(sky, iqu=iqu * weights[[0, 1, 1]])
        # Power beyond the last band couples into it, and so must be measured too.
        return Harmonics(harmonics_of(sky, 3 * sky.nside - 1 if self.decoupled else lmax), weights)

    def cross(self, first: Harmonics, second: Harmonics) -> np.ndarray:
        """Of two maps that have the same pixels solved."""
        weights = first.weights
        pairs = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
        if first is second:
            spectra = healpy.alm2cl(first.alm)[[0, 1, 2, 3, 5, 4]]
        else:
            spectra = np.array([healpy.alm2cl(first.alm[a], second.alm[b]) for a, b in pairs])
        if self.decoupled:
            return self._decoupled(spectra, weights)
        shares = [np.mean(weights[a] * weights[b]) for a, b in ((0, 0), (1, 1), (0, 1))]
        fraction = np.array(shares)[[0, 1, 1, 2, 2, 1], None]
        spectra = spectra / np.where(fraction > 0, fraction, np.nan)
        if not self.edges:
            return spectra
        return np.add.reduceat(spectra, self.edges[:-1], axis=-1) / np.diff(self.edges)

    def white_levels(self, sky: SkyMap) -> np.ndarray:
        if self.mask is None:
            return white_levels(sky)
        weights = sky.solved * self.mask**2
        total = weights.sum(axis=1)
        i, q, u = (weights * sky.variance).sum(axis=1) / np.where(total > 0, total, np.nan)
        return np.array([i, (q + u) / 2, (q + u) / 2]) * 4 * np.pi / sky.hits.size

    def _decoupled(self, coupled: np.ndarray, weights: np.ndarray) -> np.ndarray:
        spectra = np.full((len(coupled), len(self.edges) - 1), np.nan)
        for spins, places in _BY_SPINS.items():
            if not all(weights[spin // 2].any() for spin in spins):
                continue
            given = np.zeros((2 ** (sum(spins) // 2), coupled.shape[1]))
            given[list(places.values())] = coupled[list(places)]
            if spins == (2, 2):
                given[2] = given[1]
            found = self._workspace(spins, weights).decouple_cell(given)
            first = int(self.edges[0] > 2)
            spectra[list(places)] = found[list(places.values()), first : first + spectra.shape[1]]
        return spectra

    def _workspace(self, spins: tuple[int, int], weights: np.ndarray) -> Any:
        """Each part of a split has its own unsolved pixels, and so its own coupling."""
        key = spins, hash(np.packbits(weights > 0).tobytes())
        if key in self._workspaces:
            return self._workspaces[key]
        try:
            import pymaster
        except ImportError as error:
            raise PolkapixError(
                f"monte_carlo.mask: NaMaster does not load ({error}): mend it, or uninstall it"
            ) from None
        end = 3 * healpy.npix2nside(weights.shape[1])
        # Further bands take all other multipoles, whose power would else be put down to these.
        width = self.edges[-1] - self.edges[-2]
        edges = np.unique([2, *self.edges, *range(self.edges[-1], end - width + 1, width), end])
        bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:])
        masks = (healpy.reorder(weights[spin // 2].astype(float), n2r=True) for spin in spins)
        fields = (pymaster.NmtField(m, None, spin=s) for m, s in zip(masks, spins, strict=True))
        self._workspaces[key] = pymaster.NmtWorkspace.from_fields(*fields, bins)
        return self._workspaces[key]


def _monopole_and_dipole(intensity: np.ndarray, weights: np.ndarray, nside: int) -> np.ndarray:
    """As fitted under the mask, which would spread them over the other multipoles."""
    modes = np.vstack([np.ones(intensity.size), pixel_centres(np.arange(intensity.size), nside)])
    weighted = modes * weights
    return np.linalg.lstsq(weighted @ modes.T, weighted @ intensity, rcond=1e-8)[0] @ modes
