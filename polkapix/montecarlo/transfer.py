"""What the processing does to a CMB: the change of the map when one is added, without noise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polkapix.montecarlo.draws import Cmb, Draw
from polkapix.montecarlo.estimator import Estimator, Harmonics
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.products.spectra import residual_map
from polkapix.sphere.resample import resampled

# The maps of some draws, with their noise or without.
Analyse = Callable[[Sequence[Draw], bool], Iterator[SkyMap]]
LEAK_SOURCES = ("T", "E")
# Those two cost an analysis each, so only the first of every so many realizations have them.
_TRACED, _EVERY = 8, 64
# Added at this share of its size to a sky that has a CMB, it leaves that sky's power as it was.
_BESIDE_ANOTHER = 0.25


@dataclass(frozen=True)
class Transfer:
    """`stand_in` is the CMB that the campaign's rings hold, if any."""

    analyse: Analyse
    cmb: Cmb
    stand_in: np.ndarray | None
    estimator: Estimator

    def fields(self, draws: Sequence[Draw]) -> list[dict[str, Any]]:
        """Of each one's `Realization`."""
        found: list[dict[str, Any]] = []
        for given, change in self._responses(draws):
            auto, cross = (self.estimator.cross(given, each)[:3] for each in (given, change))
            leaks = np.full((1 + len(LEAK_SOURCES), auto.shape[1]), np.nan)
            leaks[0] = self.estimator.cross(change, change)[2]
            found.append({"cmb_spectra": np.array([auto, auto + cross]), "leaks": leaks})
        for row, mode in enumerate(LEAK_SOURCES if draws[0].index % _EVERY < _TRACED else (), 1):
            parts = [Draw(draw.index, self.cmb.map(draw.index, mode)) for draw in draws]
            for own, (_, leak) in zip(found, self._changes(parts), strict=True):
                own["leaks"][row] = self.estimator.spectra(leak)[2]
        return found

    def _responses(self, draws: Sequence[Draw]) -> Iterator[tuple[Harmonics, Harmonics]]:
        for given, change in self._changes(draws):
            yield self.estimator.harmonics(given), self.estimator.harmonics(change)

    def _changes(self, draws: Sequence[Draw]) -> Iterator[tuple[SkyMap, SkyMap]]:
        """Each CMB where the map is solved, and what comes out beyond it."""
        without, share = self._without, 1 if self.stand_in is None else _BESIDE_ANOTHER
        skies = [draw.cmb for draw in draws if draw.cmb is not None]
        added = [sky if self.stand_in is None else self.stand_in + share * sky for sky in skies]
        probes = [Draw(draw.index, sky) for draw, sky in zip(draws, added, strict=True)]
        for sky, made in zip(skies, self.analyse(probes, False), strict=True):
            given, solved = resampled(sky, made.nside), made.solved & (without != UNSEEN)
            out = replace(made, iqu=np.where(solved, (made.iqu - without) / share, UNSEEN))
            yield replace(made, iqu=np.where(solved, given, UNSEEN)), residual_map(out, given)

    @cached_property
    def _without(self) -> np.ndarray:
        return next(self.analyse([Draw(0, self.stand_in)], False)).iqu
