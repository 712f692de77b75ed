"""Solve a campaign without noise, and store what its realizations need."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from polkapix.analysis.linear.gain_response import (
    joint_response,
    made_explicit,
    per_detector_response,
    spin_probe,
)
from polkapix.analysis.linear.lane_kernels import in_ring_order
from polkapix.analysis.linear.response import (
    RESPONSE_FILE,
    TABLES_FOLDER,
    Projection,
    Reference,
    Response,
)
from polkapix.analysis.linear.solving import coupling_of, operator_of, respond
from polkapix.analysis.linear.tables import Stored, write_block
from polkapix.analysis.monte_carlo import Campaign
from polkapix.errors import PolkapixError
from polkapix.formats.archive import save
from polkapix.limits import MOST_EXPLICIT_COLUMNS
from polkapix.progress import progress
from polkapix.rings.cells import on_baselines, without_baselines
from polkapix.rings.degrade import degrade
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingSet
from polkapix.solve.circles import circle_bases
from polkapix.solve.iteration import Solution
from polkapix.solve.maps import UNSEEN, SkyMap
from polkapix.solve.normal_equations import Design
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import in_lanes
from polkapix.solve.unknowns import Unknowns
from polkapix.solve.views import EntryView, RingView
from polkapix.sphere.pixels import pixel_count
from polkapix.sphere.resample import nside_of, resampled

# Gains that are this near the true ones leave under 2% of a residual's scatter in white noise.
_ALIKE_GAINS = 3e-4


def prepare(campaign: Campaign, folder: Path, map_nside: int | None) -> None:
    """Without `map_nside`, the realizations can give no maps or spectra."""
    rings, truth = campaign.rings, campaign.truth
    destriper, calibration = campaign.chain.stages(rings)
    stages = [each for each in (destriper, calibration and calibration.destriper) if each]
    solution = campaign.solved(destriper, calibration)
    gains, nsides = solution.gains, {stage.sky.entries.nside for stage in stages}
    slopes = _Slopes(solution, stages[0], fitted=calibration is not None)
    coupling, couplings = slopes.couplings(destriper, campaign)

    fit, probe, sorted_columns, order = None, None, {}, None
    if calibration is not None:
        if calibration.method != "none" and not solution.noise:
            moved = None
            if calibration.method == "per_detector":
                moved = _offsets_by_gain(destriper, solution, coupling)
            probe, sorted_columns["probe"] = spin_probe(
                calibration, solution, bool(map_nside), moved
            )
        fit, columns = (
            per_detector_response(calibration, solution, destriper, coupling)
            if calibration.method == "per_detector"
            else joint_response(calibration, solution)
        )
        sorted_columns |= columns
        entries = calibration.destriper.sky.entries
        stage = calibration.destriper if fit.form == "joint" else destriper
        few = len(fit.inverse) <= MOST_EXPLICIT_COLUMNS and fit.moments is None
        if stage and stage.sky.entries is entries and few:
            fit, sorted_columns["fit"] = made_explicit(fit, sorted_columns["fit"], stage, solution)
        order = _RingOrder(calibration.destriper)
        del entries, stage, columns
    record = campaign.record(0, solution, None, keep_offsets=True)
    del destriper, calibration, stages

    terms_nside = min(max(map_nside, solution.terms_nside), rings.nside) if map_nside else 0
    wanted = nsides | ({map_nside, terms_nside} if map_nside else set())
    sloped = {terms_nside, order.nside if order and "residual" in sorted_columns else 0} - {0}
    tables = _Tables(rings, sorted(wanted), sorted_columns, order, sloped, slopes)
    # The other forms take a difference of large terms, and need more digits.
    exact = {"fit", "residual"} if fit and fit.form != "explicit" else set()
    tables.write(folder / TABLES_FOLDER, exact)
    del tables, sorted_columns

    whole, reference, parts = None, None, []
    if map_nside:
        true = campaign.true_solution(solution)
        made, perfect = campaign.project(rings, solution), campaign.project(rings, true)
        whole = _projection(made, perfect, solution, np.ones(len(rings.baselines), bool), None)
        ratio = np.nan_to_num(gains.of_baseline / truth.of_baseline, nan=1)
        if np.abs(ratio - 1).max() > _ALIKE_GAINS:
            weight = truth.weight(map_nside) * np.isfinite(true.offsets.value) * ratio
            reference = Reference(weight, perfect.covariance.astype(np.float32))
        del made, perfect
        for split in campaign.splits:
            for chosen in split.parts.values():
                own, made = campaign.part_map(rings, solution, split, chosen)
                perfect = split.project(rings.only(chosen), true)
                own_coupling = couplings.pop(0) if split.own_offsets else None
                parts.append(_projection(made, perfect, own, chosen, own_coupling))
    loudness = 1 if truth.variances is None else np.sqrt(truth.variances.at(rings.nside))
    scale = np.nan_to_num(truth.sigma[rings.baselines.detector] * loudness * gains.inverse)
    response = Response(
        record=record,
        baselines=rings.baselines,
        gains=gains,
        scale=scale,
        means=slopes.means,
        noise_nside=max(nsides),
        terms_nside=terms_nside,
        frame=rings.frame,
        coupling=coupling,
        fit=fit,
        probe=probe,
        whole=whole,
        reference=reference,
        parts=tuple(parts),
    )
    save(folder / RESPONSE_FILE, response)


def _offsets_by_gain(
    destriper: Destriper | None, solution: Solution, coupling: np.ndarray | None
) -> np.ndarray:
    if destriper is None or coupling is None:
        return np.zeros((len(solution.baselines), len(solution.gains.names)))
    return in_lanes(partial(respond, destriper, operator_of(destriper, solution.gains)), coupling)


def _projection(
    made: SkyMap,
    perfect: SkyMap,
    solution: Solution,
    chosen: np.ndarray,
    coupling: np.ndarray | None,
) -> Projection:
    weight = solution.gains.weight(made.nside) * np.isfinite(solution.offsets.value) * chosen
    residual = np.where(made.solved & perfect.solved, made.iqu - perfect.iqu, UNSEEN)
    iqu, residual, covariance = (
        a.astype(np.float32) for a in (made.iqu, residual, made.covariance)
    )
    hits = made.hits.astype(np.min_scalar_type(made.hits.max()))
    return Projection(chosen, weight, iqu, residual, hits, covariance, coupling)


class _Slopes:
    """How the calibrated data change with each gain and amplitude: the J of `Response`.

    A column's mean in a ring is kept apart, since the offset takes it, and it may be large.
    """

    def __init__(self, solution: Solution, stage: Destriper, fitted: bool) -> None:
        self._solution, entries, gains = solution, stage.terms.entries, solution.gains
        self._free = [each for each in solution.fitted_templates if each.is_free and fitted]
        self.count = fitted + sum(each.error.shape[1] for each in self._free)
        self._offsets = np.nan_to_num(solution.offsets.relative)
        self.means = np.zeros((len(entries.baselines), self.count))
        if self._free:
            columns, hits = self._sorted(stage), entries.baselines.table["hits"].clip(1)
            ones = np.broadcast_to(np.float32(1), len(entries))
            for k in range(1, self.count):
                self.means[:, k] = entries.ring_sums(columns[:, k], ones) / hits
        if fitted:
            self.means[:, 0] = self._offsets + entries.baselines.table["level"] * gains.inverse

    def at(self, nside: int) -> Callable[[EntryView, np.ndarray], None]:
        """A function that fills a view's (entries, count) columns."""
        solution, scale, sky = self._solution, self._solution.gains.inverse, None
        if self._free and (sky := solution.template_sky) is not None and nside < nside_of(sky):
            sky = resampled(sky, nside).astype(np.float32)
        templates = [f.template.columns(solution.baselines, sky, f.learnt) for f in self._free]

        def fill(view: EntryView, out: np.ndarray) -> None:
            if self.count:
                out[:, 0] = view.signal * scale[view.baseline] - self._offsets[view.baseline]
            for k, column in enumerate((c for columns in templates for c in columns(view)), 1):
                out[:, k] = column - self.means[view.baseline, k]

        return fill

    def couplings(
        self, destriper: Destriper | None, campaign: Campaign
    ) -> tuple[np.ndarray | None, list[np.ndarray]]:
        """ΓᵀN⁻¹ZJ of all rings, and of each part of a split that solves its own offsets."""
        if destriper is None:
            return None, []
        gains, columns = self._solution.gains, self._sorted(destriper)
        design = Design(columns, gains.step, Unknowns(gains, self._free).by_gain)

        def coupling(chosen: np.ndarray | bool) -> np.ndarray:
            if not self.count:
                return np.zeros((destriper.terms.size, 0))
            return coupling_of(operator_of(destriper, gains, chosen), design)

        own = [part for s in campaign.splits if s.own_offsets for part in s.parts.values()]
        return coupling(True), list(map(coupling, own))

    def _sorted(self, stage: Destriper) -> np.ndarray:
        entries = stage.terms.entries
        columns = np.empty((len(entries), self.count), np.float32)
        entries.fill(self.at(entries.nside), columns)
        return columns


class _RingOrder:
    """Takes columns on the entries of a stage to the blocks of the rings, one after the other."""

    def __init__(self, stage: Destriper) -> None:
        entries = stage.sky.entries
        self.nside, self._passed = entries.nside, 0
        self._is_sorted = stage.terms.entries is entries
        self._cursor = np.zeros(pixel_count(entries.nside), np.int64)
        self._cursor[entries.pixels] = entries.start[:-1]

    def taken(self, block: Rings, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not self._is_sorted:
            own = slice(self._passed, self._passed + block.bounds[-1])
            self._passed = own.stop
            return {name: each[own] for name, each in columns.items()}
        plain = without_baselines(block) if block.baseline_s else block
        places = in_ring_order(plain.entries.pixel, self._cursor)
        found = {name: each.take(places, axis=0) for name, each in columns.items()}
        if plain is block:
            return found
        return {name: on_baselines(each, plain, block) for name, each in found.items()}


class _Tables:
    """The calibration's columns come in its own order."""

    def __init__(
        self,
        rings: RingSet,
        nsides: list[int],
        sorted_columns: dict[str, np.ndarray],
        order: _RingOrder | None,
        slope_nsides: set[int],
        slopes: _Slopes,
    ) -> None:
        self._rings, self._nsides = rings, nsides
        self._columns, self._order = sorted_columns, order
        self._count, self._fills = slopes.count, {n: slopes.at(n) for n in slope_nsides}
        self._bases = circle_bases(rings.baselines)

    def write(self, folder: Path, exact: set[str]) -> None:
        for first, block in progress(self._rings.blocks(), "tables"):
            stored = {
                nside: self._stored(first, degrade(block, nside), exact) for nside in self._nsides
            }
            if len(stored) > 1 and any(
                block.baseline_s or _repeats_a_pixel(each.rings) for each in stored.values()
            ):
                raise PolkapixError(
                    f"monte_carlo.method: the rings of {block.detector.name} have several entries "
                    "in a pixel, and linear then needs one nside for destriping, calibration "
                    "and maps: give them the same, or use full"
                )
            write_block(folder, first, stored)

    def _stored(self, first: int, block: Rings, precise: set[str]) -> Stored:
        view, exact = RingView(block, first + np.arange(len(block))), {}
        rough: dict[str, np.ndarray] = {}
        if (segment := view.segments(self._rings.baselines)) is not None:
            exact["segment"] = segment
        if self._order and block.nside == self._order.nside:
            for name, columns in self._order.taken(block, self._columns).items():
                (exact if name in precise else rough)[name] = columns
        if block.nside in self._fills and self._count:
            rough["slopes"] = np.empty((block.bounds[-1], self._count), np.float32)
            self._fills[block.nside](view, rough["slopes"])
        return Stored(block, view.phases(self._bases), exact, rough)


def _repeats_a_pixel(rings: Rings) -> bool:
    same = np.flatnonzero(rings.entries.pixel[1:] == rings.entries.pixel[:-1]) + 1
    return not np.isin(same, rings.bounds).all()
