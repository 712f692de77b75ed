"""LANES realizations at a time, from a campaign's response to noise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polkapix.analysis.campaign_maps import KeepMap, MapProducts, Split
from polkapix.analysis.linear import lane_kernels
from polkapix.analysis.linear.map_terms import LessTerms
from polkapix.analysis.linear.noise import LaneNoise
from polkapix.analysis.linear.response import RESPONSE_FILE, TABLES_FOLDER, Projection, Response
from polkapix.analysis.linear.solving import operator_of, respond
from polkapix.analysis.linear.sweeps import (
    ColumnSums,
    Noise,
    SkyFreeSums,
    Values,
    fill_sums,
    pixel_sums,
)
from polkapix.analysis.linear.tables import Piece
from polkapix.analysis.linear.template_fit import TemplateFit
from polkapix.analysis.monte_carlo import Realization
from polkapix.analysis.ring_noise import check_sampling
from polkapix.analysis.spectra import less_mean
from polkapix.config.simulation import NoiseShape
from polkapix.formats.archive import load
from polkapix.kernels.lanes import LANES
from polkapix.kernels.threads import over_ranges
from polkapix.rings.ringset import Baselines
from polkapix.solve.maps import UNSEEN, SkyMap
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.unknowns import Unknowns
from polkapix.sphere.resample import nside_of


class _Fitted(NamedTuple):
    """With a column for each lane. `b` is ΓᵀN⁻¹Zn for destriping, if that was needed."""

    steps: np.ndarray
    spin_noise_ratio: np.ndarray | None
    b: np.ndarray | None


class _RingTerms(NamedTuple):
    """The change of the offsets, and all that a map loses by segment. Both have LANES columns."""

    offsets: np.ndarray
    levels: np.ndarray


class LinearCampaign:
    """The stages need the pointing of the rings that `folder` was prepared from, and no signal."""

    def __init__(
        self,
        folder: Path,
        destriper: Destriper | None,
        calibrator: Destriper | None,
        splits: Callable[[Baselines], Sequence[Split]] = lambda _: (),
    ) -> None:
        self.response, self._tables = load(folder / RESPONSE_FILE, Response), folder / TABLES_FOLDER
        self._destriper, self._calibrator = destriper, calibrator
        self._splits, self._gains = splits(self.response.baselines), self.response.gains
        self._unknowns = Unknowns(self._gains, self.response.record.templates)
        self._unknown = self._unknowns.by_gain[self._gains.step, : self.response.means.shape[1]]

    def noise(self, shape: NoiseShape, seed: int, scale: float, group: int) -> LaneNoise:
        response, baselines = self.response, self.response.baselines
        for d, name in enumerate(baselines.names):
            check_sampling(name, baselines.table[baselines.of(d)], shape)
        size = scale * response.scale
        return LaneNoise(baselines, size, response.noise_nside, shape, seed, group)

    def realize(
        self,
        noise: Noise,
        indices: Sequence[int],
        keep_offsets: bool = False,
        coarse_nside: int | None = None,
        keep: Callable[[int], KeepMap] | None = None,
    ) -> list[Realization]:
        """Index i is in the lane i % LANES. All lanes are solved, so none depends on the choice."""
        whole, lanes = self.response.whole, [index % LANES for index in indices]
        noise, fitted = self._settled(noise, with_b=keep_offsets or whole is not None)
        records = [self._record(index, fitted) for index in indices]
        if not (keep_offsets or whole):
            return records
        terms = self._ring_terms(noise, fitted.steps, fitted.b, self.response.coupling, None)
        if keep_offsets:
            records = [
                replace(r, offsets=self.response.record.offsets + terms.offsets[:, lane])
                for r, lane in zip(records, lanes, strict=True)
            ]
        if whole is None:
            return records
        found = [MapProducts(coarse_nside, keep(i) if keep else None) for i in indices]
        self._add_whole(noise, fitted.steps, terms, dict(zip(lanes, found, strict=True)))
        parts = iter(self.response.parts)
        for split in self._splits:
            for name in split.parts:
                change = self._part(noise, fitted.steps, terms, part := next(parts))
                for lane, each in zip(lanes, found, strict=True):
                    each.add_part(split, name, *self._maps(part, change[lane]))
        return [replace(r, **each.fields()) for r, each in zip(records, found, strict=True)]

    @cached_property
    def _destriping(self) -> OffsetOperator:
        assert self._destriper is not None
        return operator_of(self._destriper, self._gains)

    @cached_property
    def _calibration(self) -> OffsetOperator:
        assert self._calibrator is not None
        stage, probe = self._calibrator, self.response.probe
        if probe and not probe.polarized:
            stage = replace(stage, sky=replace(stage.sky, polarization_nside=None))
        return operator_of(stage, self._gains)

    def _fill(self, noise: Noise, sums: Sequence[ColumnSums | SkyFreeSums]) -> None:
        for nside in {each.nside for each in sums}:
            values = partial(noise.on, nside=nside, white=True, correlated=True)
            fill_sums(self._tables, nside, values, [s for s in sums if s.nside == nside])

    def _settled(self, noise: Noise, with_b: bool) -> tuple[Noise, _Fitted]:
        """The fit, and the noise with all that the templates add to it."""
        fit = self.response.fit
        if fit is None or fit.moments is None or self._calibrator is None:
            return noise, self._fit(noise, with_b)
        fitted, templates = self._fit(noise, False), self.response.record.templates
        stage = self._calibrator, self._calibration, self._tables
        left, steps = TemplateFit(*stage, fit, templates, self._unknown).settled(
            noise, fitted.steps
        )
        sums = [SkyFreeSums(self._destriping)] if with_b and self._destriper else []
        self._fill(left, sums)
        return left, fitted._replace(steps=steps, b=sums[0].b if sums else None)

    def _fit(self, noise: Noise, with_b: bool) -> _Fitted:
        fit, rings = self.response.fit, len(self._unknown)
        form = fit.form if fit else None
        wants_b = self._destriper is not None and (with_b or form == "per_detector")
        destriping = [SkyFreeSums(self._destriping)] if wants_b else []
        if fit is None or self._calibrator is None:
            self._fill(noise, destriping)
            return _Fitted(np.zeros((0, LANES)), None, destriping[0].b if wants_b else None)
        nside, count = self._calibrator.sky.entries.nside, len(fit.inverse)
        columns = ColumnSums(
            "fit", nside, rings, count if form == "explicit" else self._unknown.shape[1]
        )
        probes = [ColumnSums("probe", nside, rings, 1)] if self.response.probe else []
        sky_free = [columns] * (form == "joint") + probes * bool(self.response.whole)
        calibration = [SkyFreeSums(self._calibration, sky_free)] if sky_free else []
        plain = [each for each in (columns, *probes) if each not in sky_free]
        self._fill(noise, [*destriping, *calibration, *plain])

        b, weight = destriping[0].b if wants_b else None, self._gains.weight(nside)
        gradient = np.zeros((count, LANES))
        if form == "explicit":
            gradient = columns.by_baseline.sum(axis=0)
        elif form == "joint":
            np.add.at(gradient, self._unknown, weight[:, None, None] * columns.by_baseline)
            gradient -= fit.response.T @ calibration[0].b
        else:
            np.add.at(gradient, self._unknown, columns.by_baseline)
            gradient -= fit.response.T @ (-noise.offsets if b is None else b)
        steps = fit.inverse @ gradient
        ratio = self._spin_noise_ratio(weight, probes[0], steps) if probes else None
        return _Fitted(steps, ratio, b)

    def _spin_noise_ratio(
        self, weight: np.ndarray, sums: ColumnSums, steps: np.ndarray
    ) -> np.ndarray:
        probe, by_detector = self.response.probe, self.response.baselines.by_detector
        assert probe is not None
        along = (
            probe.along[:, None] + (weight * (probe.white > 0))[:, None] * sums.by_baseline[:, 0]
        )
        if probe.by_gain is not None:
            along -= probe.by_gain @ steps
        ratio, white = (
            np.column_stack([by_detector(a**2) for a in along.T]),
            by_detector(probe.white),
        )
        ratio /= np.where(white > 0, white, np.nan)[:, None]
        if probe.shared and np.isfinite(ratio).any():
            return np.maximum(ratio, np.nanmean(ratio, axis=0))
        return ratio

    def _record(self, index: int, fitted: _Fitted) -> Realization:
        base, fit = replace(self.response.record, index=index, offsets=None), self.response.fit
        if fit is None:
            return base
        lane, free = index % LANES, np.isfinite(np.diag(fit.covariance))
        step, free_gains = np.where(free, fitted.steps[:, lane], np.nan), free[self._unknowns.gains]
        instrument = self._unknowns.stepped(step, fit.covariance, free_gains.any())
        gains = replace(instrument.gains, step=np.empty(0, int), variances=None)
        error = gains.error
        if fitted.spin_noise_ratio is not None:
            error = error * np.sqrt(fitted.spin_noise_ratio[:, lane, None])
        return replace(
            base,
            gains=gains,
            correlated_error=error,
            gain_history=gains.value[None],
            offset_history=np.empty(0),
            templates=instrument.templates,
        )

    def _ring_terms(
        self,
        noise: Noise,
        steps: np.ndarray,
        b: np.ndarray | None,
        coupling: np.ndarray | None,
        operator: OffsetOperator | None,
    ) -> _RingTerms:
        by_ring = np.einsum("bk,bkl->bl", self.response.means, steps[self._unknown]) - noise.offsets
        if self._destriper is None or b is None or coupling is None:
            return _RingTerms(np.zeros_like(by_ring), by_ring)
        operator = operator or self._destriping
        x, terms = respond(self._destriper, operator, b - coupling @ steps), operator.terms
        solved = np.column_stack([terms.offsets(np.ascontiguousarray(lane)) for lane in x.T])
        offsets = operator.centred(solved - by_ring)
        return _RingTerms(
            offsets, terms.levels(x) + (offsets + by_ring - solved)[terms.baseline_of]
        )

    def _add_whole(
        self, noise: Noise, steps: np.ndarray, terms: _RingTerms, found: dict[int, MapProducts]
    ) -> None:
        whole, reference = self.response.whole, self.response.reference
        assert whole is not None
        nside, change = nside_of(whole.hits), np.zeros((LANES, *whole.iqu.shape), np.float32)
        white = partial(noise.on, nside=nside, white=True, correlated=False)
        values = self._less_terms(noise, steps, terms, nside, white=reference is not None)
        self._project(values, whole.weight, whole.covariance, change)
        if reference:
            self._project(white, reference.weight, reference.covariance, change, -1.0)
        for lane, each in found.items():
            each.add_residual(less_mean(self._changed(whole, whole.residual, change[lane])))
        if any(each.needs_map for each in found.values()):
            known = reference or whole
            self._project(white, known.weight, known.covariance, change)
            for lane, each in found.items():
                each.add_map(*self._maps(whole, change[lane]))

    def _part(
        self, noise: Noise, steps: np.ndarray, terms: _RingTerms, part: Projection
    ) -> np.ndarray:
        if part.coupling is not None and self._destriper:
            operator = operator_of(self._destriper, self._gains, part.chosen)
            self._fill(noise, [own := SkyFreeSums(operator)])
            terms = self._ring_terms(noise, steps, own.b, part.coupling, operator)
        change = np.zeros((LANES, *part.iqu.shape), np.float32)
        left = self._less_terms(noise, steps, terms, nside_of(part.hits), white=True)
        self._project(left, part.weight, part.covariance, change)
        return change

    def _less_terms(
        self, noise: Noise, steps: np.ndarray, terms: _RingTerms, nside: int, white: bool
    ) -> Values:
        fine, amplitudes = self.response.terms_nside, steps[self._unknown].reshape(-1, LANES)
        per_ring = len(terms.levels) / len(self._unknown)
        noise = noise.in_maps if isinstance(noise, LessTerms) else noise

        def values(piece: Piece) -> np.ndarray:
            table, left = piece.table(fine), noise.on(piece, fine, white, True)
            lane_kernels.subtract_levels(piece.segments(fine, per_ring), terms.levels, left)
            lane_kernels.subtract_columns(table, piece.columns(fine, "slopes"), amplitudes, left)
            if fine == nside:
                return left
            return lane_kernels.merged(table.hits, left, piece.table(nside).hits)

        return values

    def _project(
        self,
        values: Values,
        weight: np.ndarray,
        covariance: np.ndarray,
        maps: np.ndarray,
        sign: float = 1.0,
    ) -> None:
        sums = pixel_sums(self._tables, nside_of(covariance), weight, values)
        over_ranges(partial(lane_kernels.add_maps, covariance, sums, sign, maps), maps.shape[-1])

    def _maps(self, base: Projection, change: np.ndarray) -> Iterator[SkyMap]:
        """The map, and its noise."""
        yield self._changed(base, base.iqu, change)
        yield less_mean(self._changed(base, base.residual, change))

    def _changed(self, base: Projection, iqu: np.ndarray, change: np.ndarray) -> SkyMap:
        changed = np.add(iqu, change, dtype=float)
        changed[iqu < UNSEEN / 2] = UNSEEN
        return SkyMap(nside_of(iqu), self.response.frame, changed, base.hits, base.covariance)
