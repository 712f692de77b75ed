"""The gains and amplitudes of LANES realizations: further right-hand sides of the same fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.diagnostics import spin_column
from polkapix.fit.iteration import Calibration, Solution
from polkapix.fit.joint import JointSystem, Linearized
from polkapix.fit.offsets import Destriper, Estimate
from polkapix.fit.per_detector import calibrator_column
from polkapix.fit.residuals import Residuals
from polkapix.fit.unknowns import Unknowns
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, load, store
from polkapix.model.entry_table import EntryTable
from polkapix.model.terms import NO_DIPOLE, Instrument, Model
from polkapix.model.views import EntryView
from polkapix.montecarlo.linear.response import TOLERANCE, GainResponse, Probe
from polkapix.operators.design import Design
from polkapix.operators.interface import in_lanes

# The noise on a table's entries, as (entries, LANES).
Drawn = Callable[[EntryTable], np.ndarray]

# Each LANES of these cost the preparation one solve, and spare every group of realizations theirs.
_MOST_ROWS = 8 * LANES
_SHRINKS = 0.8
# As a share of the scatter. Each step is smaller than the one before, and need not be exact.
_SETTLED, _MOST_STEPS, _LATER_TOLERANCE = 0.01, 40, 1e-3


def joint_response(calibration: Calibration, solution: Solution) -> tuple[Estimate, GainResponse]:
    fit, instrument = calibration.joint, solution.instrument
    ring_terms = fit.step(fit.start(instrument, solution.offsets)).ring_terms
    estimate = replace(Estimate.of(instrument), ring_terms=ring_terms)
    operator = fit.stage.operator(estimate.gains)
    system = fit.system(operator, *fit.linearized(operator, estimate)[:2])
    design, terms, size = system.design, operator.terms, operator.terms.size
    few = design.size <= min(_MOST_ROWS, LANES * terms.entries.in_whole[1] / terms.whole_size)
    if few and not _has_free_templates(estimate):
        scale = np.sqrt(system.own.power) * system.own.fitted

        def inverse(sums: np.ndarray) -> np.ndarray:
            return system.solve(
                np.concatenate([np.zeros((size, *sums.shape[1:])), sums]), TOLERANCE
            )

        rows = in_lanes(inverse, np.diag(scale), operator.width) / np.where(scale > 0, scale, 1)
        return estimate, GainResponse(design, system.own.fitted, rows[:size], rows[size:])
    return estimate, GainResponse(design, system.own.fitted, None, None)


def per_detector_response(
    calibration: Calibration, solution: Solution, destriper: Destriper | None
) -> GainResponse:
    """At the iteration's fixed point: a gain moves the offsets, and they move all the gains."""
    sky, gains, ring_list = calibration.destriper.sky, solution.gains, solution.ring_list
    column = calibrator_column(sky, calibration.calibrator, solution.offsets)
    own = ring_list.detector[:, None] == np.arange(len(gains.names))
    ones = np.broadcast_to(np.float32(1), column.shape)
    seen = own * sky.entries.ring_sums(column, ones)[:, None]
    signal = Model(ring_list, Instrument(gains), dipole=NO_DIPOLE).remainder
    norm = ring_list.by_detector(sky.entries.ring_sums(column, signal(sky.entries)))
    followed, moved = seen, own * (ring_list.table["level"] * gains.inverse)[:, None]
    if destriper is not None:
        operator, terms = destriper.operator(gains), destriper.terms
        respond = partial(destriper.respond, operator, tolerance=TOLERANCE)
        slopes = signal(terms.entries).astype(np.float32)[:, None]
        design = Design(slopes, ring_list.detector, np.arange(norm.size)[:, None])
        b, (rows, ring, share) = np.zeros((terms.size, norm.size)), terms.offset_shares()
        b[rows] = share[:, None] * seen[ring]
        followed = in_lanes(respond, b)
        moved = in_lanes(
            lambda step: terms.offsets(respond(operator.sums(None, None, design, -step)[0])),
            np.eye(norm.size),
        )
    fitted = np.isfinite(gains.value[:, 0])
    inverse = np.linalg.inv(np.diag(np.where(fitted, norm, 1)) + seen.T @ moved).T
    design = Design(column[:, None], ring_list.detector, np.arange(norm.size)[:, None])
    return GainResponse(design, fitted, -followed @ inverse, inverse, moved)


def spin_probe(residuals: Residuals) -> Probe:
    column, along, white = spin_column(residuals)
    rings = np.arange(along.size)
    design = Design(column.astype(np.float32)[:, None], rings, rings[:, None])
    return Probe(design, residuals.operator.sky.polarized, along, white)


class LaneFit:
    """About the `estimate` that has no noise."""

    def __init__(
        self,
        calibration: Calibration,
        destriper: Destriper | None,
        estimate: Estimate,
        response: GainResponse,
    ) -> None:
        self._calibration, self._destriper = calibration, destriper
        self._estimate, self._response = estimate, response

    def instruments(
        self, drawn: Drawn, offsets: np.ndarray, has_signal: bool = False, is_far: bool = False
    ) -> tuple[list[Estimate], np.ndarray]:
        """With their steps, for a noise whose ring means are `offsets`.

        has_signal: whether it holds so much signal that it matters which gain calibrates it.
        is_far: whether one step cannot reach, as the gains drift or the pixels cannot hold the sky.
        """
        response, estimate = self._response, self._estimate
        settles = _has_free_templates(estimate) or (is_far and self._calibration.method == "joint")
        if self._calibration.method == "per_detector":
            sums = self._per_detector_sums(drawn, offsets)
        else:
            operator = self._calibration.destriper.operator(estimate.gains)
            sums = operator.sums(drawn(operator.terms.entries), design=response.design)
        if response.ring_rows is None or response.rows is None or settles:
            solved = self._system.solve(np.concatenate(sums), TOLERANCE)
            steps = solved[len(sums[0]) :]
        else:
            total = self._calibration.destriper.terms.of_all_amplitudes
            steps = total(response.ring_rows.T @ sums[0]) + response.rows.T @ sums[1]
        if settles:
            return self._settled(drawn(operator.terms.entries), solved, has_signal), steps
        stepped = Unknowns(estimate).stepped
        return [stepped(np.where(response.fitted, step, np.nan)) for step in steps.T], steps

    def _per_detector_sums(
        self, drawn: Drawn, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        entries, design = self._calibration.destriper.sky.entries, self._response.design
        along = np.zeros((design.size, LANES))
        np.add.at(along, design.group, entries.ring_sums(design.columns[:, 0], drawn(entries)))
        if self._destriper is None:
            return -offsets, along
        operator = self._destriper.operator(self._estimate.gains)
        return operator.sums(drawn(operator.terms.entries))[0], along

    @cached_property
    def _system(self) -> JointSystem:
        fit = self._calibration.joint
        operator = fit.stage.operator(self._estimate.gains)
        return fit.system(operator, self._estimate, self._response.design)

    def _settled(self, noise: np.ndarray, solved: np.ndarray, has_signal: bool) -> list[Estimate]:
        """Templates that are made from the map hold its noise, which moves a polarizer's amplitude
        by a third of its scatter. So the fit takes further steps, with the same matrix for as long
        as they shrink. A realization's sky may be too unlike that matrix's, and then gets its own.
        """
        fit, system, unknowns = self._calibration.joint, self._system, Unknowns(self._estimate)
        cut, lanes = len(solved) - unknowns.size, [self._estimate] * LANES
        scatter = np.fmax(unknowns.errors, solved[cut:].std(axis=1))
        scatter = np.where((scatter > 0) & (unknowns.errors != 0), scatter, np.inf)[:, None]
        operator, shared, sizes = system.operator, np.ones(LANES, bool), np.full(LANES, np.inf)

        def linearized(k: int) -> Linearized:
            own = noise[:, k]
            if has_signal:
                ratio = lanes[k].gains.inverse * np.nan_to_num(self._estimate.gains.of_ring)
                operator.terms.entries.fill(partial(scale_rings, ratio), own := own.copy())
            return fit.linearized(operator, lanes[k], own)

        for count in range(_MOST_STEPS):
            before, sizes = sizes, np.abs(solved[cut:] / scatter).max(axis=0)
            shared &= sizes < np.maximum(_SHRINKS * before, _SETTLED)
            for k in range(LANES):
                if shared[k]:
                    lanes[k] = system.stepped(lanes[k], solved[:, k])
                elif before[k] > _SETTLED:
                    about = linearized(k)
                    own = fit.system(operator, *about[:2])
                    step = own.solve(about.right_side, _LATER_TOLERANCE)
                    sizes[k] = np.abs(step[cut:] / scatter[:, 0]).max()
                    lanes[k] = own.stepped(about.estimate, step)
                else:
                    sizes[k] = 0
            if count and sizes.max() < _SETTLED:
                return lanes
            solved[:] = 0
            for k in np.flatnonzero(shared).tolist():
                lanes[k], _, solved[:, k] = linearized(k)
            solved = system.solve(solved, _LATER_TOLERANCE)
        raise PolkapixError(
            "monte_carlo.method: the templates do not settle near their values without noise: use "
            "full"
        )


def scale_rings(factor: np.ndarray, view: EntryView, values: np.ndarray) -> None:
    """`factor` is by ring, with lanes if the values have them."""
    _scale(view.ring_row, factor, values)


@kernel
def _scale(ring_row: np.ndarray, factor: np.ndarray, values: np.ndarray) -> None:
    for e in range(ring_row.size):
        store(values, e, load(values, e) * load(factor, ring_row[e]))


def _has_free_templates(instrument: Instrument) -> bool:
    return any(each.is_free for each in instrument.templates)
