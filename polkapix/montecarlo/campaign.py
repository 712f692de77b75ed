"""One Monte Carlo realization: noise on noiseless rings, then the stages of a normal run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np

from polkapix.fit.chain import Chain
from polkapix.fit.diagnostics import correlated_error
from polkapix.fit.iteration import Calibration, Solution, destripe_once, iterate
from polkapix.fit.offsets import Destriper, Offsets
from polkapix.fit.per_detector import check_separable, pixel_gains
from polkapix.kernels.compiled import kernel
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.kernels.threads import over_ranges
from polkapix.limits import MOST_HELD_ENTRIES
from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum, for_each
from polkapix.model.terms import NO_DIPOLE, FittedTemplate, Instrument, Model, Subtraction
from polkapix.model.views import RingView
from polkapix.montecarlo.baseline_noise import correlated_on_baselines
from polkapix.montecarlo.draws import Draw
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.halves import halved_list
from polkapix.montecarlo.maps import KeepMap, MapProducts, Split
from polkapix.montecarlo.ring_noise import (
    SpinPhases,
    correlated_on_halves,
    correlated_on_rings,
    ring_times,
    white_on_rings,
)
from polkapix.montecarlo.scene import Observer, Scene
from polkapix.products.maps import SkyMap
from polkapix.products.spectra import residual_map
from polkapix.rings.rings import Entries, Rings
from polkapix.rings.ringset import RingSet
from polkapix.simulation.noise import DetectorNoise
from polkapix.sphere.pixels import nested_shift
from polkapix.sphere.resample import nside_of


@dataclass(frozen=True)
class Realization:
    """true_gain and correlated_error have the shape of the gains.

    spectra: of the residual, the map less one of signal and white noise alone (section 6.1).
    white_levels: the map's white-noise C_ℓ in TT, EE and BB.
    split_spectra: of the noise of each part of a split, and of its null map, by `split_names`.
    coarse_noise: the map's noise, averaged in large pixels; NaN where unsolved.
    faults: those that were drawn, with their amplitudes.
    cmb_spectra: (2, 3, ℓ), in TT, EE and BB: its CMB's own, and the cross-spectra with the output.
    leaks: the BB that the processing adds to its whole CMB, and to each of `LEAK_SOURCES` alone.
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
    split_names: tuple[str, ...] = ()
    split_spectra: np.ndarray | None = None
    coarse_noise: np.ndarray | None = None
    faults: tuple[FittedTemplate, ...] = ()
    cmb_spectra: np.ndarray | None = None
    leaks: np.ndarray | None = None

    def with_faults(self, draw: Draw | None, first_guess: Gains, hits: np.ndarray) -> "Realization":
        """`hits` are by ring. A drift moves the true gains."""
        if draw is None or draw.drift is None:
            return replace(self, faults=draw.faults if draw else ())
        true_gain = self.true_gain * (1 + first_guess.step_means(draw.drift, hits))
        return replace(self, faults=draw.faults, true_gain=true_gain)


@dataclass(frozen=True)
class _KnownOffsets(Destriper):
    """For calibration alone: the true offsets, which are 0."""

    def offsets(self, instrument: Instrument, earlier: Offsets | None = None) -> Offsets:
        gains, zero = instrument.gains, 0 * instrument.gains.of_ring
        relative = -self.sky.entries.ring_list.table["level"] / gains.of_ring
        return Offsets(zero, relative, np.where(np.isnan(zero), -1, 0), np.empty(0))


@dataclass
class Campaign:
    """`rings` hold no noise and no offsets, and were recorded with the gains `truth`.

    A chain with no destriping takes the true offsets. Without `guess_is_used`, one with no
    calibration takes the true gains. `noise` has one spectrum for all detectors, or one for each.
    A campaign whose realizations have a `Draw` needs a `scene`.
    """

    rings: RingSet
    truth: Gains
    first_guess: Gains
    chain: Chain
    project: Callable[[RingSet, Solution], SkyMap]
    noise: Sequence[NoiseSpectrum]
    seed: int
    guess_is_used: bool = True
    noise_scale: float = 1.0
    templates: Sequence[Mapping[str, Any]] = ()
    splits: Sequence[Split] = ()
    scene: Scene | None = None
    estimator: Estimator = field(default_factory=Estimator)
    _phases: dict[int, SpinPhases] = field(default_factory=dict, repr=False)
    _signals: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.noise = for_each(self.noise, len(self.rings.detectors))
        sizes = accumulate(block.bounds[-1] for _, block in self.rings.blocks())
        self._held = all(size <= MOST_HELD_ENTRIES for size in sizes)
        self.rings = self.rings.in_memory() if self._held else self.rings

    @property
    def has_halves(self) -> bool:
        return any(split.halves for split in self.splits)

    @cached_property
    def observer(self) -> Observer:
        assert self.scene is not None
        return Observer.of(self.scene, self.rings, self.truth)

    @cached_property
    def without_cmb(self) -> RingSet:
        """The rings, less any CMB whose place a draw's takes."""
        if self.scene is None or (stand_in := self.scene.stand_in) is None:
            return self.rings
        observer = Observer.of(Scene(self.scene.nside), self.rings, self.truth)
        return observer.added(self.rings, Draw(-1, -stand_in))

    def noisy_rings(
        self, index: int, spectra: Sequence[NoiseSpectrum], rings: RingSet | None = None
    ) -> RingSet:
        """All spectra share their white part. `rings` may stand for the campaign's own."""
        ring_list = timed = self.rings.ring_list
        if self.has_halves and not ring_list.baseline_s:
            timed = halved_list(ring_list)
        spectra = for_each(spectra, len(ring_list.names))
        noises = [
            DetectorNoise.draw(
                spectra[d], (self.seed, name, index), *ring_times(timed.table[timed.of(d)])
            )
            for d, name in enumerate(ring_list.names)
        ]

        def correlated(noise: DetectorNoise, first: int, block: Rings) -> np.ndarray:
            if block.baseline_s:
                return correlated_on_baselines(noise, block)
            phases = self._spin_phases(first, block)
            if timed is ring_list:
                return correlated_on_rings(noise, block, phases)
            halves = timed.table[2 * first : 2 * (first + len(block))]
            return correlated_on_halves(noise, block, phases, halves)

        variances = self.truth.variances
        loudness = None if variances is None else np.sqrt(variances.at(self.rings.nside))

        def add_noise(first: int, block: Rings) -> Rings:
            d = ring_list.detector[first]
            values = white_on_rings(noises[d], block)
            if not spectra[d].is_white:
                values += correlated(noises[d], first, block)
            values *= self.noise_scale * self.truth.sigma[d] * np.sqrt(spectra[d].level)
            if loudness is not None:
                values *= np.repeat(loudness[first : first + len(block)], np.diff(block.bounds))
            values += block.entries.signal
            return replace(block, entries=block.entries._replace(signal=values.astype(np.float32)))

        noisy = (rings or self.rings).mapped(add_noise)
        return noisy.in_memory() if self._held else noisy

    def realize(
        self,
        index: int,
        spectra: bool = False,
        keep_offsets: bool = False,
        keep_maps: KeepMap | None = None,
        coarse_nside: int | None = None,
        draw: Draw | None = None,
    ) -> Realization:
        varied = self.observer.added(self.rings, draw) if draw else None
        rings = self.noisy_rings(index, self.noise, varied)
        destriper, calibration = self.chain.stages(rings, layout=self.rings)
        solution = self.solved(destriper, calibration)
        error = correlated_error(calibration, solution)[1] if calibration else None
        record = self.record(index, solution, error, keep_offsets)
        record = record.with_faults(draw, self.first_guess, rings.ring_list.table["hits"])
        if keep_maps and calibration:
            sky, calibrator = calibration.destriper.sky, calibration.calibrator
            maps = pixel_gains(sky, calibrator, solution.gains, solution.offsets)
            record = replace(record, pixel_gains=maps)
        found = MapProducts(coarse_nside, keep_maps, self.estimator, draw.cmb if draw else None)
        if not (spectra or found.needs_map or self.splits):
            return record
        del destriper, calibration
        self._add_maps(index, rings, solution, found)
        return replace(record, **found.fields())

    def maps(self, draws: Sequence[Draw], noisy: bool) -> Iterator[SkyMap]:
        for draw in draws:
            rings = self.observer.added(self.rings, draw)
            if noisy:
                rings = self.noisy_rings(draw.index, self.noise, rings)
            elif self._held:
                rings = rings.in_memory()
            yield self.project(rings, self.solved(*self.chain.stages(rings, layout=self.rings)))

    def record(
        self, index: int, solution: Solution, error: np.ndarray | None, keep_offsets: bool
    ) -> Realization:
        """`error` is the correlated one, or None if no calibration ran."""
        gains = solution.gains
        if not self.guess_is_used:
            gains = self.first_guess.fitted(self._true_steps(), None)
        return Realization(
            index,
            replace(gains, step=np.empty(0, int), variances=None),
            self._true_steps(),
            gains.error if error is None else error,
            gains.value[None] if error is None else solution.gain_history,
            solution.offset_history,
            solution.offsets.value if keep_offsets else None,
            templates=tuple(replace(fitted, learnt=None) for fitted in solution.fitted_templates),
        )

    def solved(self, destriper: Destriper | None, calibration: Calibration | None) -> Solution:
        chain, start = self.chain, self.first_guess if self.guess_is_used else self.truth
        instrument = Instrument.first_guess(start, self.templates)
        if calibration is None:
            assert destriper is not None
            if not self.guess_is_used and self.templates:
                instrument = replace(self._noiseless.instrument, gains=self.truth)
            return destripe_once(destriper, instrument)
        if calibration.method != "none":
            check_separable(calibration.destriper.sky)
        destriper = destriper or _KnownOffsets(calibration.destriper.sky)
        return iterate(destriper, calibration, instrument, chain.tolerance, chain.max_iterations)

    def true_solution(self, solution: Solution) -> Solution:
        """With the true gains, templates and offsets, for the rings that this one has."""
        perfect = replace(solution.offsets, value=0 * solution.offsets.value, within=None)
        true = self._noiseless if self.templates else solution
        return replace(true, gains=self.truth, offsets=perfect)

    def part_map(
        self, rings: RingSet, solution: Solution, split: Split, part: str
    ) -> tuple[Solution, SkyMap]:
        rings, stage = split.rings(rings, part), self.chain.destriping
        if split.own_offsets and stage:
            destriper = stage.on_rings(rings)
            solution = destripe_once(destriper, solution.instrument)
        return solution, split.project(rings, solution)

    @cached_property
    def _noiseless(self) -> Solution:
        """The templates' true amplitudes are those that the rings ask for without noise."""
        stage = self.chain.calibration or self.chain.destriping
        assert stage is not None
        destriper = stage.on_rings(self.rings)
        start = Instrument.first_guess(self.truth, self.templates)
        if not any(fitted.is_free for fitted in start.templates):
            return destripe_once(destriper, start)
        limits = self.chain.tolerance, self.chain.max_iterations
        return iterate(destriper, Calibration(destriper, "none"), start, *limits)

    def _add_maps(self, index: int, rings: RingSet, solution: Solution, found: MapProducts) -> None:
        made, true = self.project(rings, solution), self.true_solution(solution)
        white, plain = rings, self.without_cmb
        if self.scene or not all(each.is_white for each in self.noise):
            white = self.noisy_rings(index, [each.white_part for each in self.noise], plain)
        found.add_residual(residual_map(made, self.project(white, true).iqu))
        signal = (
            self._signal("", partial(self.project, plain, true)) if found.coarse_nside else None
        )
        found.add_map(made, None if signal is None else residual_map(made, signal))
        for split in self.splits:
            for name in split.parts:
                _, made = self.part_map(rings, solution, split, name)
                project = partial(split.project, split.rings(plain, name), true)
                signal = self._signal(f"{split.name} {name}", project)
                found.add_part(split, name, made, residual_map(made, signal))

    def _signal(self, name: str, project: Callable[[], SkyMap]) -> np.ndarray:
        """A map with no noise is the same for all realizations."""
        if name not in self._signals:
            self._signals[name] = project().iqu
        return self._signals[name]

    def _true_steps(self) -> np.ndarray:
        hits = self.rings.ring_list.table["hits"]
        return self.first_guess.step_means(self.truth.of_ring, hits)

    def _spin_phases(self, first: int, block: Rings) -> SpinPhases:
        phases = self._phases.get(first) or SpinPhases(block)
        if self._held:
            self._phases[first] = phases
        return phases


def known_sky(sky: SkyMap) -> np.ndarray:
    """I, Q and U with 0 where unsolved, and no mean intensity."""
    stokes = np.where(sky.solved, sky.iqu, 0)
    stokes[0] -= sky.solved[0] * stokes[0].sum() / max(sky.solved[0].sum(), 1)
    return stokes


def rings_of_sky(rings: RingSet, stokes: np.ndarray, instrument: Instrument) -> RingSet:
    """The rings that the same pointing would record from a map, which holds no dipole."""
    skies = [np.ascontiguousarray(stokes.T, float)] * len(rings.detectors)
    return observed(rings, skies, instrument.for_map(nside_of(stokes)))


def observed(rings: RingSet, skies: Sequence[np.ndarray], instrument: Instrument) -> RingSet:
    """With the signal of each detector's sky, (npix, 3) and no finer than the rings."""
    gain, table = np.nan_to_num(instrument.gains.of_ring), rings.ring_list.table.copy()
    table["pedestal"] += table["level"]
    table["level"] = 0
    less_templates = Subtraction(Model(rings.ring_list, instrument, dipole=NO_DIPOLE), rings.nside)

    def observe(first: int, block: Rings) -> Rings:
        entries, sky = block.entries, skies[rings.ring_list.detector[first]]
        negated, signal = np.empty(0), np.empty(block.bounds[-1], np.float32)
        if instrument.templates:
            silent = replace(block, entries=entries._replace(signal=0 * entries.signal))
            negated = np.empty(signal.size)
            less_templates(RingView(silent, first + np.arange(len(block))), negated)
        view = sky, nested_shift(rings.nside, nside_of(sky.T)), float(block.detector.efficiency)

        def fill(low: int, high: int) -> None:
            own = block.bounds[low : high + 1], gain[first + low : first + high]
            _observe(entries, *view, *own, negated, signal)

        over_ranges(fill, len(block))
        return replace(block, entries=entries._replace(signal=signal))

    return replace(rings.mapped(observe), ring_list=replace(rings.ring_list, table=table))


@kernel
def _observe(
    entries: Entries,
    sky: np.ndarray,
    shift: int,
    efficiency: float,
    bounds: np.ndarray,
    gain: np.ndarray,
    negated: np.ndarray,
    signal: np.ndarray,
) -> None:
    pixel, _, _, cos, sin, solar, moving, _ = entries
    for r in range(gain.size):
        for e in range(np.uintp(bounds[r]), np.uintp(bounds[r + 1])):
            prefetch(sky, 3 * (upcoming(pixel, e) >> shift))
            p = np.uintp(pixel[e] >> shift)
            polarized = np.float64(sky[p, 1]) * cos[e] + np.float64(sky[p, 2]) * sin[e]
            seen = sky[p, 0] + efficiency * polarized + (np.float64(solar[e]) + moving[e])
            signal[e] = gain[r] * (seen - negated[e] if negated.size else seen)
