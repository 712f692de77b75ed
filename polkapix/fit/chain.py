"""The settings of the stages from rings to gains and offsets, and the solvers that they make."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from polkapix.fit.iteration import Calibration
from polkapix.fit.offsets import Destriper
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.operators.entries import SortedEntries, sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.rings.ringset import RingSet


@dataclass(frozen=True)
class StageSettings:
    """A stage's sky model, and how its offsets are solved.

    noise: the prior's spectrum: none, one for all detectors, or one for each.
    """

    nside: int
    polarization_nside: int | None
    mask: np.ndarray | None = field(default=None, repr=False)
    solver: str = "cg"
    tolerance: float = 1e-10
    max_steps: int = 2000
    noise: tuple[NoiseSpectrum, ...] = ()

    @property
    def coarsest(self) -> int:
        return self.polarization_nside or self.nside

    def on_rings(self, rings: RingSet) -> Destriper:
        return self.on(sort_by_pixel(rings, self.nside, cut_nside=self.coarsest))

    def on(self, entries: SortedEntries) -> Destriper:
        sky = SkyModel(entries, self.polarization_nside, self.mask)
        count = len(entries.ring_list.names) if len(self.noise) == 1 else 1
        return Destriper(sky, self.solver, self.tolerance, self.max_steps, self.noise * count)


@dataclass(frozen=True)
class Chain:
    """For running all stages in one process. A stage that is not run needs no settings."""

    destriping: StageSettings | None
    calibration: StageSettings | None = None
    method: str = "none"
    calibrator: str = "total"
    tolerance: float = 1e-7
    max_iterations: int = 20

    @property
    def coarsest(self) -> int:
        return min(stage.coarsest for stage in (self.destriping, self.calibration) if stage)

    def stages(
        self, rings: RingSet, layout: RingSet | None = None
    ) -> tuple[Destriper | None, Calibration | None]:
        return self.on(cache(partial(sort_by_pixel, rings, layout=layout, cut_nside=self.coarsest)))

    def on(
        self, sort: Callable[[int], SortedEntries]
    ) -> tuple[Destriper | None, Calibration | None]:
        """`sort` gives the entries at an nside."""
        first, second = self.destriping, self.calibration
        destriper = first.on(sort(first.nside)) if first else None
        if second is None:
            return destriper, None
        return destriper, Calibration(second.on(sort(second.nside)), self.method, self.calibrator)
