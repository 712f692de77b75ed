"""One Monte Carlo realization: noise on noiseless rings, then the stages of a normal run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from polkapix.analysis.baseline_noise import correlated_on_baselines
from polkapix.analysis.ring_noise import (
    SpinPhases,
    check_sampling,
    correlated_on_rings,
    ring_times,
    white_on_rings,
)
from polkapix.analysis.spectra import power_spectra, residual_map, white_levels
from polkapix.config.simulation import NoiseShape
from polkapix.limits import MOST_HELD_ENTRIES
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingSet
from polkapix.simulation.noise import DetectorNoise
from polkapix.solve.chain import Chain
from polkapix.solve.diagnostics import correlated_error
from polkapix.solve.entries import sort_by_pixel
from polkapix.solve.gains import Gains
from polkapix.solve.iteration import Calibration, Solution, destripe_once, iterate
from polkapix.solve.maps import SkyMap
from polkapix.solve.model import NO_DIPOLE, FittedTemplate, Instrument, Model, Subtraction
from polkapix.solve.offsets import Destriper, Offsets
from polkapix.solve.per_detector import check_separable, pixel_gains
from polkapix.solve.views import RingView
from polkapix.sphere.pixels import nested_shift


@dataclass(frozen=True)
class Realization:
    """true_gain and correlated_error have the shape of the gains.

    spectra: of the residual, the map less one of signal and white noise alone (section 6.1).
    white_levels: the map's white-noise C_ℓ in TT, EE and BB.
    The offsets and the maps are None unless asked for.
    """

    index: int
    gains: Gains
    true_gain: np.ndarray
    correlated_error: np.ndarray
    gain_history: np.ndarray
    offset_history: np.ndarray
    offsets: np.ndarray | None = None
    spectra: np.ndarray | None = None
    white_levels: np.ndarray | None = None
    pixel_gains: np.ndarray | None = None
    templates: tuple[FittedTemplate, ...] = ()


@dataclass(frozen=True)
class _KnownOffsets(Destriper):
    """For calibration alone: the true offsets, which are 0."""

    def offsets(self, instrument: Instrument, earlier: Offsets | None = None) -> Offsets:
        gains, zero = instrument.gains, 0 * instrument.gains.of_baseline
        relative = -self.sky.entries.baselines.table["level"] / gains.of_baseline
        return Offsets(zero, relative, np.where(np.isnan(zero), -1, 0), np.empty(0))


@dataclass
class Campaign:
    """`rings` hold no noise and no offsets, and were recorded with the gains `truth`.

    A chain with no destriping takes the true offsets. Without `guess_is_used`, one with no
    calibration takes the true gains.
    """

    rings: RingSet
    truth: Gains
    first_guess: Gains
    chain: Chain
    project: Callable[[RingSet, Solution], SkyMap]
    noise: NoiseShape
    seed: int
    guess_is_used: bool = True
    noise_scale: float = 1.0
    templates: Sequence[Mapping[str, Any]] = ()
    _phases: dict[int, SpinPhases] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        baselines = self.rings.baselines
        for d, name in enumerate(baselines.names):
            check_sampling(name, baselines.table[baselines.of(d)], self.noise)
        self._held = sum(block.bounds[-1] for _, block in self.rings.blocks()) <= MOST_HELD_ENTRIES
        self.rings = self.rings.in_memory() if self._held else self.rings

    def noisy_rings(self, index: int, shape: NoiseShape) -> RingSet:
        """All shapes of noise share their white part."""
        baselines = self.rings.baselines
        noises = [
            DetectorNoise.draw(
                shape, (self.seed, name, index), *ring_times(baselines.table[baselines.of(d)])
            )
            for d, name in enumerate(baselines.names)
        ]

        variances = self.truth.variances
        loudness = None if variances is None else np.sqrt(variances.at(self.rings.nside))

        def add_noise(first: int, block: Rings) -> Rings:
            d = baselines.detector[first]
            values = white_on_rings(noises[d], block)
            if not shape.is_white and block.baseline_s:
                values += correlated_on_baselines(noises[d], block)
            elif not shape.is_white:
                values += correlated_on_rings(noises[d], block, self._spin_phases(first, block))
            values *= self.noise_scale * self.truth.sigma[d]
            if loudness is not None:
                values *= np.repeat(loudness[first : first + len(block)], np.diff(block.bounds))
            values += block.entries.signal
            return replace(block, entries=block.entries._replace(signal=values.astype(np.float32)))

        noisy = self.rings.mapped(add_noise)
        return noisy.in_memory() if self._held else noisy

    def realize(
        self,
        index: int,
        spectra: bool = False,
        keep_offsets: bool = False,
        keep_maps: Callable[[SkyMap, SkyMap], None] | None = None,
    ) -> Realization:
        """`keep_maps` is given the map and its residual."""
        rings = self.noisy_rings(index, self.noise)
        calibration, solution = self._solved(rings)
        gains = solution.gains
        if not self.guess_is_used:
            gains = self.first_guess.fitted(self._true_steps(), None)
        record = Realization(
            index,
            replace(gains, step=np.empty(0, int)),
            self._true_steps(),
            correlated_error(calibration, solution)[1] if calibration else gains.error,
            solution.gain_history if calibration else gains.value[None],
            solution.offset_history,
            solution.offsets.value if keep_offsets else None,
            templates=tuple(replace(fitted, learnt=None) for fitted in solution.fitted_templates),
        )
        if keep_maps and calibration:
            sky, calibrator = calibration.destriper.sky, calibration.calibrator
            maps = pixel_gains(sky, calibrator, solution.gains, solution.offsets)
            record = replace(record, pixel_gains=maps)
        if not (spectra or keep_maps):
            return record
        del calibration
        made, residual = self._maps(index, rings, solution)
        if keep_maps:
            keep_maps(made, residual)
        return replace(record, spectra=power_spectra(residual), white_levels=white_levels(made))

    def _solved(self, rings: RingSet) -> tuple[Calibration | None, Solution]:
        chain, start = self.chain, self.first_guess if self.guess_is_used else self.truth
        instrument = Instrument.first_guess(start, self.templates)
        destriper, calibration = chain.stages(rings)
        if calibration is None:
            assert destriper is not None
            if not self.guess_is_used and self.templates:
                instrument = replace(self._noiseless.instrument, gains=self.truth)
            return None, destripe_once(destriper, instrument)
        if calibration.method != "none":
            check_separable(calibration.destriper.sky)
        destriper = destriper or _KnownOffsets(calibration.destriper.sky)
        limits = chain.tolerance, chain.max_iterations
        return calibration, iterate(destriper, calibration, instrument, *limits)

    @cached_property
    def _noiseless(self) -> Solution:
        """The templates' true amplitudes are those that the rings ask for without noise."""
        stage = self.chain.calibration or self.chain.destriping
        assert stage is not None
        destriper = stage.on(sort_by_pixel(self.rings, stage.nside))
        start = Instrument.first_guess(self.truth, self.templates)
        if not any(fitted.is_free for fitted in start.templates):
            return destripe_once(destriper, start)
        limits = self.chain.tolerance, self.chain.max_iterations
        return iterate(destriper, Calibration(destriper, "none"), start, *limits)

    def _maps(self, index: int, rings: RingSet, solution: Solution) -> tuple[SkyMap, SkyMap]:
        made = self.project(rings, solution)
        white = rings if self.noise.is_white else self.noisy_rings(index, NoiseShape(alpha=0))
        perfect = replace(solution.offsets, value=0 * solution.offsets.value, harmonics=None)
        true = self._noiseless if self.templates else solution
        reference = self.project(white, replace(true, gains=self.truth, offsets=perfect))
        return made, residual_map(made, reference.iqu)

    def _true_steps(self) -> np.ndarray:
        hits = self.rings.baselines.table["hits"]
        return self.first_guess.step_means(self.truth.of_baseline, hits)

    def _spin_phases(self, first: int, block: Rings) -> SpinPhases:
        phases = self._phases.get(first) or SpinPhases(block)
        if self._held:
            self._phases[first] = phases
        return phases


def rings_of_sky(rings: RingSet, sky: SkyMap, instrument: Instrument) -> RingSet:
    """The rings that the same pointing would record from a map, which holds no dipole."""
    stokes, shift = np.where(sky.solved, sky.iqu, 0), nested_shift(rings.nside, sky.nside)
    stokes[0] -= sky.solved[0] * stokes[0].sum() / max(sky.solved[0].sum(), 1)
    gain, table = np.nan_to_num(instrument.gains.of_baseline), rings.baselines.table.copy()
    table["level"] = 0
    less_templates = Subtraction(Model(rings.baselines, instrument, dipole=NO_DIPOLE), rings.nside)

    def observe(first: int, block: Rings) -> Rings:
        entries = block.entries
        i, q, u = stokes[:, entries.pixel >> shift]
        seen = i + block.detector.efficiency * (q * entries.cos + u * entries.sin)
        seen += entries.solar.astype(float) + entries.moving
        if instrument.templates:
            silent = replace(block, entries=entries._replace(signal=0 * entries.signal))
            negated = np.empty_like(seen)
            less_templates(RingView(silent, first + np.arange(len(block))), negated)
            seen -= negated
        seen *= np.repeat(gain[first : first + len(block)], np.diff(block.bounds))
        return replace(block, entries=entries._replace(signal=seen.astype(np.float32)))

    return replace(rings.mapped(observe), baselines=replace(rings.baselines, table=table))
