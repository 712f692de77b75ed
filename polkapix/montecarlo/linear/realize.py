"""LANES realizations at a time: what their noise changes in the solution that has none."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from polkapix.fit.chain import Chain
from polkapix.fit.diagnostics import applied_ratio, ratio_of
from polkapix.fit.offsets import Destriper, Estimate
from polkapix.formats.archive import load
from polkapix.kernels.lanes import LANES
from polkapix.kernels.threads import ordered_map
from polkapix.model.entry_table import EntryTable, with_values
from polkapix.model.spectrum import NoiseSpectrum, for_each
from polkapix.model.terms import Change
from polkapix.model.views import EntryView, RingView
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.draws import Draw
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.halves import in_half, only_half
from polkapix.montecarlo.linear.gains import LaneFit, scale_rings
from polkapix.montecarlo.linear.noise import HalfRingNoise, LaneNoise, add_means
from polkapix.montecarlo.linear.response import (
    RESPONSE_FILE,
    TABLES_FOLDER,
    TOLERANCE,
    Projection,
    Reference,
    Response,
    entries_path,
)
from polkapix.montecarlo.linear.tables import Piece, pieces
from polkapix.montecarlo.maps import KeepMap, MapProducts, Split
from polkapix.montecarlo.ring_noise import check_sampling
from polkapix.montecarlo.scene import Observer, Signal
from polkapix.operators.entries import SortedEntries
from polkapix.operators.shares import from_store
from polkapix.products.maps import UNSEEN, SkyMap, add_projection
from polkapix.products.spectra import less_mean
from polkapix.rings.degrade import degrade
from polkapix.rings.ringset import RingList
from polkapix.sphere.resample import nside_of

# Changes a piece's values, which are (entries, LANES).
Edit = Callable[[Piece, np.ndarray], object]


class Noise(Protocol):
    """See `noise.LaneNoise`."""

    offsets: np.ndarray

    def on(self, drawn: Piece, piece: Piece, white: bool, correlated: bool) -> np.ndarray: ...


class _Silence:
    def __init__(self, ring_list: RingList) -> None:
        self.offsets = np.zeros((len(ring_list), LANES))

    def on(self, drawn: Piece, piece: Piece, white: bool, correlated: bool) -> np.ndarray:
        return np.zeros((piece.rings.bounds[-1], LANES), np.float32)


class LinearCampaign:
    """`chain` has the stages that `folder` was prepared with."""

    def __init__(
        self,
        folder: Path,
        chain: Chain,
        splits: Callable[[RingList], Sequence[Split]] = lambda _: (),
        estimator: Estimator | None = None,
    ) -> None:
        self.response = response = load(folder / RESPONSE_FILE, Response)
        self._tables, self.splits = folder / TABLES_FOLDER, splits(response.ring_list)
        self._chain = replace(chain, method=response.method, calibrator=response.calibrator)

        @cache
        def entries(nside: int, half: int | None = None) -> SortedEntries:
            stored = load(entries_path(folder, nside, half), SortedEntries)
            return stored.from_store(min(chain.coarsest, nside))

        self._entries, (self.destriper, self.calibration) = entries, self._chain.on(entries)
        if self.calibration:
            self.response = response = _own_share(response, self.calibration.destriper)
        self.estimator, self.fit = estimator or Estimator(), None
        if self.calibration and response.fit:
            self.fit = LaneFit(self.calibration, self.destriper, response.estimate, response.fit)

    def noise(
        self, spectra: Sequence[NoiseSpectrum], seed: int, scale: float, group: int
    ) -> LaneNoise:
        ring_list = self.response.ring_list
        for d, own in enumerate(spectra := for_each(spectra, len(ring_list.names))):
            check_sampling(ring_list.names[d], ring_list.table[ring_list.of(d)], own)
        halves = any(split.halves for split in self.splits) and not ring_list.baseline_s
        kind = HalfRingNoise if halves else LaneNoise
        return kind(ring_list, scale * self.response.scale, spectra, seed, group)

    def realize(
        self,
        noise: Noise,
        indices: Sequence[int],
        keep_offsets: bool = False,
        coarse_nside: int | None = None,
        keep: Callable[[int], KeepMap] | None = None,
        draws: Sequence[Draw] = (),
    ) -> list[Realization]:
        """Index i is in the lane i % LANES. All lanes are solved, so none depends on the choice.

        draws: one for each lane, or none.
        """
        response, group = self.response, _Group(self, noise, draws)
        records = [group.record(index, keep_offsets) for index in indices]
        if response.whole is None:
            return records
        found = {
            i % LANES: MapProducts(
                coarse_nside,
                keep(i) if keep else None,
                self.estimator,
                draws[i % LANES].cmb if draws else None,
            )
            for i in indices
        }
        parts = [(split, name) for split in self.splits for name in split.parts]
        whole, own = group.terms, [group.terms_of(split, name) for split, name in parts]
        group.forget_noise()
        self._add_whole(group, whole, found)
        for (split, name), terms, part in zip(parts, own, response.parts, strict=True):
            change = np.zeros((LANES, *part.iqu.shape), np.float32)
            self._project(group.left(terms, True, split.half(name)), part, change)
            for lane, each in found.items():
                each.add_part(split, name, *self._maps(part, change[lane]))
        return [replace(record, **found[record.index % LANES].fields()) for record in records]

    def maps(self, draws: Sequence[Draw], noise: Noise | None) -> Iterator[SkyMap]:
        """Of a draw for each lane. Without noise, one draw will do."""
        whole, scene = self.response.whole, self.response.scene
        assert whole is not None and scene is not None
        change = np.zeros((LANES, *whole.iqu.shape), np.float32)
        if noise or draws[0].cmb is not None or draws[0].faults or draws[0].drift is not None:
            lanes = [*draws] * (LANES // len(draws))
            group = _Group(self, noise or _Silence(self.response.ring_list), lanes, errors=False)
            terms = group.terms
            group.forget_noise()
            self._project(group.left(terms, True), whole, change)
            del group, terms
        return (self._changed(whole, whole.iqu, own) for own in change[: len(draws)])

    def half_destriper(self, half: int) -> Destriper:
        stage = self._chain.destriping
        assert stage is not None
        return stage.on(self._entries(stage.nside, half))

    def signal(self, draws: Sequence[Draw]) -> Signal:
        """As the gains without noise calibrate it."""
        response, signal = self.response, self._observer.signal(draws)
        ratio = np.nan_to_num(response.truth.of_ring) * response.estimate.gains.inverse
        factor = np.repeat(ratio[:, None], LANES, axis=1)

        def calibrated(view: RingView) -> np.ndarray:
            scale_rings(factor, view, values := signal(view))
            return values

        return calibrated

    def drawn(
        self,
        noise: Noise,
        nside: int,
        white: bool,
        correlated: bool,
        edit: Edit | None = None,
        signal: Signal | None = None,
        half: int | None = None,
    ) -> Iterator[tuple[Piece, np.ndarray]]:
        """The noise and any signal at that nside, piece by piece in the rings' order."""
        response = self.response
        finest = max(response.noise_nside, nside, response.terms_nside if signal else 0)
        stored = sorted({response.noise_nside, finest})

        def made(own: list[Piece]) -> tuple[Piece, np.ndarray]:
            piece = own[-1 if nside > response.noise_nside else 0]
            values = noise.on(own[0], piece, white, correlated)
            if signal and piece is own[-1]:
                values += signal(piece.view)
            elif signal:
                add_means(own[-1].table.hits, signal(own[-1].view), piece.table.hits, values)
            if half is not None:
                chosen = in_half(piece.rings, half)
                piece = Piece(piece.first, only_half(piece.rings, half), piece.phase[chosen])
                values = values[chosen]
            if piece.rings.nside > nside:
                rings, values = with_values(partial(degrade, nside=nside), piece.rings, values)
                piece = Piece(piece.first, rings, piece.phase[:0])
            if edit:
                edit(piece, values)
            return piece, values

        return ordered_map(
            made, pieces(self._tables, response.ring_list, response.efficiency, stored)
        )

    @cached_property
    def _observer(self) -> Observer:
        response = self.response
        assert response.scene is not None
        return Observer(response.scene, response.ring_list, response.truth, self._entries)

    def _add_whole(
        self, group: "_Group", terms: "_RingTerms", found: dict[int, MapProducts]
    ) -> None:
        whole, reference = self.response.whole, self.response.reference
        assert whole is not None
        white = partial(self.drawn, group.noise, self.response.terms_nside, True, False)
        change = np.zeros((LANES, *whole.iqu.shape), np.float32)
        self._project(group.left(terms, reference is not None), whole, change)
        if reference:
            self._project(white(lambda _, v: np.negative(v, out=v)), reference, change)
        for lane, each in found.items():
            each.add_residual(less_mean(self._changed(whole, whole.residual, change[lane])))
        if any(each.needs_map for each in found.values()):
            self._project(white(), reference or whole, change)
            for lane, each in found.items():
                each.add_map(*self._maps(whole, change[lane]))

    def _project(
        self,
        drawn: Iterator[tuple[Piece, np.ndarray]],
        into: Projection | Reference,
        maps: np.ndarray,
    ) -> None:
        parts = ((piece.rings, into.weight[piece.rows], values) for piece, values in drawn)
        add_projection(parts, into.covariance, maps)

    def _maps(self, base: Projection, change: np.ndarray) -> Iterator[SkyMap]:
        """The map, and its noise."""
        yield self._changed(base, base.iqu, change)
        yield less_mean(self._changed(base, base.residual, change))

    def _changed(self, base: Projection, iqu: np.ndarray, change: np.ndarray) -> SkyMap:
        changed = np.add(iqu, change, dtype=float)
        changed[iqu < UNSEEN / 2] = UNSEEN
        return SkyMap(nside_of(iqu), self.response.frame, changed, base.hits, base.covariance)


def _own_share(response: Response, stage: Destriper) -> Response:
    fit, probe = response.fit, response.probe
    fit = fit and from_store(fit, "entries", stage.terms.entries.in_whole[0])
    probe = probe and from_store(probe, "entries", stage.sky.entries.in_whole[0])
    return stage.terms.from_store(replace(response, fit=fit, probe=probe))


class _RingTerms(NamedTuple):
    """The change of the offsets, and all that a map loses by segment. Both have LANES columns."""

    offsets: np.ndarray
    levels: np.ndarray
    destriper: Destriper | None


class _Group:
    """The stages of a run, for LANES realizations."""

    def __init__(
        self, campaign: LinearCampaign, noise: Noise, draws: Sequence[Draw], errors: bool = True
    ) -> None:
        self._campaign, self._response, self.noise = campaign, campaign.response, noise
        self._reference, self._draws = self._response.estimate, draws
        self._signal = campaign.signal(draws) if draws else None
        self._values: dict[int, np.ndarray] = {}
        self._recalibrated: set[int] = set()
        self._changes: dict[int, Change] = {}
        self._instruments: list[Estimate] = [self._reference] * LANES
        if campaign.fit:
            assert campaign.calibration
            nside = campaign.calibration.destriper.sky.entries.nside
            finer = any(draw.cmb is not None and nside_of(draw.cmb) > nside for draw in draws)
            varies = bool(draws), finer or any(draw.drift is not None for draw in draws)
            solved = campaign.fit.instruments(self._drawn, noise.offsets, *varies)
            self._instruments, self._steps = solved
        inverse = np.column_stack([each.gains.inverse for each in self._instruments])
        self._gain_ratio = inverse * np.nan_to_num(self._reference.gains.of_ring)[:, None]
        if errors:
            self._error_factor = np.sqrt(self._spin_noise_ratio())

    def record(self, index: int, keep_offsets: bool) -> Realization:
        base, lane = self._response.record, index % LANES
        offsets = base.offsets + self.terms.offsets[:, lane] if keep_offsets else None
        base, instrument = replace(base, index=index, offsets=offsets), self._instruments[lane]
        if self._draws:
            hits = self._response.ring_list.table["hits"]
            base = base.with_faults(self._draws[lane], self._response.steps, hits)
        if self._campaign.fit is None:
            return base
        gains = replace(instrument.gains, step=np.empty(0, int), variances=None)
        return replace(
            base,
            gains=gains,
            correlated_error=gains.error * self._error_factor[:, lane, None],
            gain_history=gains.value[None],
            offset_history=np.empty(0),
            templates=tuple(replace(each, learnt=None) for each in instrument.templates),
        )

    @cached_property
    def terms(self) -> _RingTerms:
        return self._ring_terms(self._campaign.destriper)

    def terms_of(self, split: Split, part: str) -> _RingTerms:
        if not (split.own_offsets and (destriper := self._campaign.destriper)):
            return self.terms
        if (half := split.half(part)) is not None:
            return self._ring_terms(self._campaign.half_destriper(half), half=half)
        return self._ring_terms(destriper, split.parts[part])

    def forget_noise(self) -> None:
        """Maps draw it again, a piece at a time, and need its memory."""
        self._values.clear()
        self._change(self._response.terms_nside)

    def left(
        self, terms: _RingTerms, white: bool, half: int | None = None
    ) -> Iterator[tuple[Piece, np.ndarray]]:
        """What the fit leaves for a map, with the white noise or without."""

        def less_terms(piece: Piece, values: np.ndarray) -> None:
            self._recalibrate(view := piece.view, values)
            if terms.destriper:
                terms.destriper.terms.subtract(terms.levels, view, values)
            else:
                values -= terms.levels[view.ring_row]

        nside = self._response.terms_nside
        return self._campaign.drawn(self.noise, nside, white, True, less_terms, self._signal, half)

    def _recalibrate(self, view: EntryView, values: np.ndarray) -> None:
        if self._signal:
            scale_rings(self._gain_ratio, view, values)
        self._change(view.nside)(view, values)

    def _drawn(self, entries: EntryTable, half: int | None = None) -> np.ndarray:
        if id(entries) not in self._values:
            drawn = self._campaign.drawn(
                self.noise, entries.nside, True, True, signal=self._signal, half=half
            )
            self._values[id(entries)] = entries.arranged((p.rings, values) for p, values in drawn)
        return self._values[id(entries)]

    def _change(self, nside: int) -> Change:
        if nside not in self._changes:
            known = self._response.ring_list, self._reference, self._instruments
            self._changes[nside] = Change(*known, nside)
        return self._changes[nside]

    def _remainder(self, entries: EntryTable, half: int | None = None) -> np.ndarray:
        """The noise, and what the new gains and amplitudes leave of the signal."""
        values = self._drawn(entries, half)
        if self._campaign.fit and id(entries) not in self._recalibrated:
            self._change(entries.nside)
            entries.fill(self._recalibrate, values)
            self._recalibrated.add(id(entries))
        return values

    def _ring_terms(
        self, destriper: Destriper | None, chosen: np.ndarray | None = None, half: int | None = None
    ) -> _RingTerms:
        inverse = self._reference.gains.inverse[:, None]
        moved = np.column_stack([each.gains.inverse for each in self._instruments]) - inverse
        by_ring = self.noise.offsets * (self._gain_ratio if self._signal else 1)
        by_ring += self._response.ring_list.table["level"][:, None] * moved
        if destriper is None:
            return _RingTerms(np.zeros_like(by_ring), -by_ring, None)
        operator = destriper.operator(self._reference.gains, chosen)
        terms = operator.terms
        sums = operator.sums(self._remainder(terms.entries, half))[0]
        if half is not None:
            del self._values[id(terms.entries)]
            self._recalibrated.discard(id(terms.entries))
        x = destriper.respond(operator, sums, TOLERANCE)
        offsets = operator.centred(by_ring := by_ring + terms.offsets(x))
        return _RingTerms(offsets, terms.levels(x) + (offsets - by_ring)[terms.ring_of], destriper)

    def _spin_noise_ratio(self) -> np.ndarray:
        """(detectors, LANES), as it applies to the gains' errors."""
        response, calibration = self._response, self._campaign.calibration
        if not ((probe := response.probe) and response.fit and calibration):
            return np.ones((response.efficiency.size, LANES))
        stage = calibration.destriper if probe.polarized else calibration.destriper.unpolarized
        operator = stage.operator(self._reference.gains)
        if response.fit.moved is None:
            sums = operator.sums(self._drawn(operator.terms.entries), design=probe.design)
        else:
            left = self._remainder(operator.terms.entries), -response.fit.moved @ self._steps
            sums = operator.sums(*left, probe.design)
        along = probe.along[:, None] + sums[1] * (probe.white > 0)[:, None]
        ratios = (ratio_of(response.ring_list, lane, probe.white) for lane in along.T)
        return np.column_stack([applied_ratio(each, calibration.method) for each in ratios])
