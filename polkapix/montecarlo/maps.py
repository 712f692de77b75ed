"""What a realization keeps of its maps, whichever method made them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polkapix.fit.iteration import Solution
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.halves import only_half
from polkapix.products.maps import SkyMap
from polkapix.products.spectra import NULL_LMAX, residual_map
from polkapix.products.splits import null_map
from polkapix.rings.ringset import RingSet
from polkapix.sphere.resample import resampled

# Is given a map's name, such as `residual` or `odd_even_null`, and the map.
KeepMap = Callable[[str, SkyMap], None]


@dataclass(frozen=True)
class Split:
    """`parts` has each one's rings. With `halves`, a part has one half of each."""

    name: str
    parts: dict[str, np.ndarray]
    own_offsets: bool
    project: Callable[[RingSet, Solution], SkyMap]
    halves: bool = False

    def half(self, part: str) -> int | None:
        return list(self.parts).index(part) if self.halves else None

    def rings(self, rings: RingSet, part: str) -> RingSet:
        if (half := self.half(part)) is None:
            return rings.only(self.parts[part])
        return rings.mapped(lambda _, block: only_half(block, half))


@dataclass
class MapProducts:
    """A map's noise is the map, less one of the signal alone with the true gains and offsets.

    cmb: the realization's own, which the residuals and noises that are given here still hold.
    """

    coarse_nside: int | None = None
    keep: KeepMap | None = None
    estimator: Estimator = field(default_factory=Estimator)
    cmb: np.ndarray | None = None
    _fields: dict[str, Any] = field(default_factory=dict)
    _spectra: dict[str, np.ndarray] = field(default_factory=dict)
    _first_part: SkyMap | None = None

    @property
    def needs_map(self) -> bool:
        return bool(self.keep or self.coarse_nside)

    def add_residual(self, residual: SkyMap) -> None:
        residual = self._less_cmb(residual)
        self._fields["spectra"] = self.estimator.spectra(residual)
        self._fields["white_levels"] = self.estimator.white_levels(residual)
        self._keep("residual", residual)

    def add_map(self, made: SkyMap, noise: SkyMap | None) -> None:
        """The noise is needed with a `coarse_nside` alone."""
        self._keep("map", made)
        if self.keep and self.cmb is not None:
            self.keep("cmb", replace(made, iqu=resampled(self.cmb, made.nside)))
        if self.coarse_nside and noise:
            noise = self._less_cmb(noise)
            total = resampled(np.where(noise.solved, noise.iqu, 0), self.coarse_nside)
            share = resampled(noise.solved, self.coarse_nside)
            self._fields["coarse_noise"] = total / np.where(share > 0, share, np.nan)

    def add_part(self, split: Split, part: str, made: SkyMap, noise: SkyMap) -> None:
        """In the order of the split's parts."""
        self._add(f"{split.name}_{part}", self._less_cmb(noise))
        if (place := list(split.parts).index(part)) == 0:
            self._first_part = made
        elif place == 1 and self._first_part:
            self._add(f"{split.name}_null", null_map(self._first_part, made))
            self._first_part = None

    def fields(self) -> dict[str, Any]:
        """Of a `Realization`."""
        spectra = np.array(list(self._spectra.values())) if self._spectra else None
        return self._fields | {"split_names": tuple(self._spectra), "split_spectra": spectra}

    def _less_cmb(self, sky: SkyMap) -> SkyMap:
        return sky if self.cmb is None else residual_map(sky, resampled(self.cmb, sky.nside))

    def _add(self, name: str, sky: SkyMap) -> None:
        self._spectra[name] = self.estimator.spectra(sky, NULL_LMAX)
        self._keep(name, sky)

    def _keep(self, name: str, sky: SkyMap) -> None:
        if self.keep:
            self.keep(name, sky)
