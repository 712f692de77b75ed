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
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.linear.gains import LaneFit
from polkapix.montecarlo.linear.noise import LaneNoise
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
from polkapix.operators.entries import SortedEntries
from polkapix.operators.interface import Operator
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


class LinearCampaign:
    """`chain` has the stages that `folder` was prepared with."""

    def __init__(
        self,
        folder: Path,
        chain: Chain,
        splits: Callable[[RingList], Sequence[Split]] = lambda _: (),
    ) -> None:
        self.response = response = load(folder / RESPONSE_FILE, Response)
        self._tables, self.splits = folder / TABLES_FOLDER, splits(response.ring_list)
        chain = replace(chain, method=response.method, calibrator=response.calibrator)

        @cache
        def entries(nside: int) -> SortedEntries:
            return load(entries_path(folder, nside), SortedEntries).from_store(chain.coarsest)

        self.destriper, self.calibration = chain.on(entries)
        if self.calibration:
            self.response = response = _own_share(response, self.calibration.destriper)
        self.fit = None
        if self.calibration and response.fit:
            self.fit = LaneFit(self.calibration, self.destriper, response.estimate, response.fit)

    def noise(
        self, spectra: Sequence[NoiseSpectrum], seed: int, scale: float, group: int
    ) -> LaneNoise:
        ring_list = self.response.ring_list
        for d, own in enumerate(spectra := for_each(spectra, len(ring_list.names))):
            check_sampling(ring_list.names[d], ring_list.table[ring_list.of(d)], own)
        return LaneNoise(ring_list, scale * self.response.scale, spectra, seed, group)

    def realize(
        self,
        noise: Noise,
        indices: Sequence[int],
        keep_offsets: bool = False,
        coarse_nside: int | None = None,
        keep: Callable[[int], KeepMap] | None = None,
    ) -> list[Realization]:
        """Index i is in the lane i % LANES. All lanes are solved, so none depends on the choice."""
        response, group = self.response, _Group(self, noise)
        records = [group.record(index, keep_offsets) for index in indices]
        if response.whole is None:
            return records
        found = {i % LANES: MapProducts(coarse_nside, keep(i) if keep else None) for i in indices}
        parts = [(split, name) for split in self.splits for name in split.parts]
        whole, own = group.terms, [group.terms_of(split, name) for split, name in parts]
        group.forget_noise()
        self._add_whole(group, whole, found)
        for (split, name), terms, part in zip(parts, own, response.parts, strict=True):
            change = np.zeros((LANES, *part.iqu.shape), np.float32)
            self._project(noise, True, True, partial(group.less_terms, terms), part, change)
            for lane, each in found.items():
                each.add_part(split, name, *self._maps(part, change[lane]))
        return [replace(record, **found[record.index % LANES].fields()) for record in records]

    def drawn(
        self, noise: Noise, nside: int, white: bool, correlated: bool, edit: Edit | None = None
    ) -> Iterator[tuple[Piece, np.ndarray]]:
        """The noise at that nside, piece by piece in the rings' order."""
        response = self.response
        stored = sorted({response.noise_nside, max(response.noise_nside, nside)})

        def made(own: list[Piece]) -> tuple[Piece, np.ndarray]:
            piece, values = own[-1], noise.on(own[0], own[-1], white, correlated)
            if piece.rings.nside > nside:
                rings, values = with_values(partial(degrade, nside=nside), piece.rings, values)
                piece = Piece(piece.first, rings, piece.phase[:0])
            if edit:
                edit(piece, values)
            return piece, values

        return ordered_map(
            made, pieces(self._tables, response.ring_list, response.efficiency, stored)
        )

    def _add_whole(
        self, group: "_Group", terms: "_RingTerms", found: dict[int, MapProducts]
    ) -> None:
        whole, reference, noise = self.response.whole, self.response.reference, group.noise
        assert whole is not None
        change, edit = (
            np.zeros((LANES, *whole.iqu.shape), np.float32),
            partial(group.less_terms, terms),
        )
        self._project(noise, reference is not None, True, edit, whole, change)
        if reference:
            self._project(noise, True, False, lambda _, v: np.negative(v, out=v), reference, change)
        for lane, each in found.items():
            each.add_residual(less_mean(self._changed(whole, whole.residual, change[lane])))
        if any(each.needs_map for each in found.values()):
            self._project(noise, True, False, None, reference or whole, change)
            for lane, each in found.items():
                each.add_map(*self._maps(whole, change[lane]))

    def _project(
        self,
        noise: Noise,
        white: bool,
        correlated: bool,
        edit: Edit | None,
        into: Projection | Reference,
        maps: np.ndarray,
    ) -> None:
        drawn = self.drawn(noise, self.response.terms_nside, white, correlated, edit)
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


class _Group:
    """The stages of a run, for one draw of LANES realizations."""

    def __init__(self, campaign: LinearCampaign, noise: Noise) -> None:
        self._campaign, self._response, self.noise = campaign, campaign.response, noise
        self._reference = self._response.estimate
        self._values: dict[int, np.ndarray] = {}
        self._recalibrated: set[int] = set()
        self._changes: dict[int, Change] = {}
        self._instruments: list[Estimate] = [self._reference] * LANES
        if campaign.fit:
            self._instruments, self._steps = campaign.fit.instruments(self._drawn, noise.offsets)
        self._error_factor = np.sqrt(self._spin_noise_ratio())

    def record(self, index: int, keep_offsets: bool) -> Realization:
        base, lane = self._response.record, index % LANES
        offsets = base.offsets + self.terms.offsets[:, lane] if keep_offsets else None
        base, instrument = replace(base, index=index, offsets=offsets), self._instruments[lane]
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
        destriper = self._campaign.destriper
        return self._ring_terms(destriper.operator(self._reference.gains) if destriper else None)

    def terms_of(self, split: Split, part: str) -> _RingTerms:
        if not (split.own_offsets and (destriper := self._campaign.destriper)):
            return self.terms
        return self._ring_terms(destriper.operator(self._reference.gains, split.parts[part]))

    def forget_noise(self) -> None:
        """Maps draw it again, a piece at a time, and need its memory."""
        self._values.clear()
        self._change(self._response.terms_nside)

    def less_terms(self, terms: _RingTerms, piece: Piece, values: np.ndarray) -> None:
        view, destriper = piece.view, self._campaign.destriper
        self._change(view.nside)(view, values)
        if destriper:
            destriper.terms.subtract(terms.levels, view, values)
        else:
            values -= terms.levels[view.ring_row]

    def _drawn(self, entries: EntryTable) -> np.ndarray:
        if id(entries) not in self._values:
            drawn = self._campaign.drawn(self.noise, entries.nside, True, True)
            self._values[id(entries)] = entries.arranged((p.rings, values) for p, values in drawn)
        return self._values[id(entries)]

    def _change(self, nside: int) -> Change:
        if nside not in self._changes:
            known = self._response.ring_list, self._reference, self._instruments
            self._changes[nside] = Change(*known, nside)
        return self._changes[nside]

    def _remainder(self, entries: EntryTable) -> np.ndarray:
        """The noise, and what the new gains and amplitudes leave of the signal."""
        values = self._drawn(entries)
        if self._campaign.fit and id(entries) not in self._recalibrated:
            entries.fill(self._change(entries.nside), values)
            self._recalibrated.add(id(entries))
        return values

    def _ring_terms(self, operator: Operator | None) -> _RingTerms:
        destriper, inverse = self._campaign.destriper, self._reference.gains.inverse[:, None]
        moved = np.column_stack([each.gains.inverse for each in self._instruments]) - inverse
        by_ring = self.noise.offsets + self._response.ring_list.table["level"][:, None] * moved
        if operator is None or destriper is None:
            return _RingTerms(np.zeros_like(by_ring), -by_ring)
        terms = operator.terms
        x = destriper.respond(operator, operator.sums(self._remainder(terms.entries))[0], TOLERANCE)
        offsets = operator.centred(by_ring := by_ring + terms.offsets(x))
        return _RingTerms(offsets, terms.levels(x) + (offsets - by_ring)[terms.ring_of])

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
