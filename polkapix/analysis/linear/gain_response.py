"""The fixed columns whose products with the noise give the gains and the templates' amplitudes."""

from dataclasses import replace
from functools import partial

import numpy as np

from polkapix.analysis.linear.response import GainResponse, Probe
from polkapix.analysis.linear.solving import equations, operator_of, respond
from polkapix.solve.diagnostics import calibration_residuals
from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.iteration import Calibration, Solution
from polkapix.solve.joint import ABSORBED, linearized
from polkapix.solve.model import Model, Subtraction
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import OffsetOperator, in_lanes
from polkapix.solve.unknowns import Unknowns
from polkapix.solve.views import PixelView, TableView


def joint_response(
    calibration: Calibration, solution: Solution
) -> tuple[GainResponse, dict[str, np.ndarray]]:
    """With its columns by entry, under `fit`, which are 0 in the pixels that are left out.

    A response with `moments` also has the signal's own `residual`, and the whole `gradient`.
    """
    destriper, gains = replace(calibration.destriper, solver="cg"), solution.gains
    solver, current, _, x, values, _, design = linearized(
        destriper, calibration.calibrator, solution.instrument, solution.offsets
    )
    operator, unknowns = solver.operator, Unknowns(gains, current.templates)
    _, power = design.weighted_sums(operator, values)
    columns, moments = {"fit": design.columns}, None
    if any(each.is_free for each in current.templates):
        columns["residual"], entries = values.astype(np.float32)[:, None], operator.terms.entries
        columns["gradient"] = design.columns[:, -1:].copy()
        entries.fill(Subtraction(Model(entries.baselines, current), entries.nside), values)
        operator.subtract(x, values)
        moments = entries.pixel_moments(operator.weight * operator.active, values)
    del values
    found = equations(destriper, operator, design, power)
    known = gains.covariance if solution.covariance is None else solution.covariance
    assert known is not None
    fitted = np.isfinite(np.diag(known)) & (power > 0)
    covariance = unknowns.covariance(
        found.hessian, np.maximum(found.plain, ABSORBED * power), fitted
    )
    unused = ~operator.used_map

    def leave_out(view: TableView, out: np.ndarray) -> None:
        pixels, bounds = view.pixel_runs
        out[np.repeat(unused[pixels], np.diff(bounds))] = 0

    operator.terms.entries.fill(leave_out, design.columns)
    inverse = np.nan_to_num(covariance)
    return GainResponse("joint", inverse, found.response, covariance, moments), columns


def per_detector_response(
    calibration: Calibration,
    solution: Solution,
    destriper: Destriper | None,
    coupling: np.ndarray | None,
) -> tuple[GainResponse, dict[str, np.ndarray]]:
    """At the iteration's fixed point: a gain moves the offsets, and they move all the gains."""
    sky, gains = replace(calibration.destriper.sky, polarization_nside=None), solution.gains
    entries, count = sky.entries, len(gains.names)
    baselines, dipole = entries.baselines, np.empty(len(entries))
    solar, moving, coupled = CALIBRATORS[calibration.calibrator]

    def calibrator(view: PixelView, out: np.ndarray) -> None:
        out[:] = solar * view.solar.astype(float) + moving * view.moving + coupled * view.coupling

    column, by_ring = np.zeros(len(entries), np.float32), np.zeros((len(baselines), count))
    for d in range(count):
        own = (baselines.detector == d) & np.isfinite(solution.offsets.relative)
        entries.fill(calibrator, dipole)
        by_ring[:, d] = OffsetOperator(sky, own.astype(float)).remove_sky(dipole)
        np.copyto(column, dipole, "same_kind", own[entries.geometry["segment"]])
    del dipole
    norm = baselines.by_detector(entries.ring_sums(column, column))
    hessian = np.diag(np.where(norm > 0, norm, 1))
    if destriper is not None:
        operator, b = destriper.operator(gains), np.zeros((destriper.terms.size, count))
        rows, ring, share = destriper.terms.offset_shares()
        b[rows] = share[:, None] * by_ring[ring]
        by_ring = in_lanes(lambda columns: respond(destriper, operator, columns), b)
        hessian -= by_ring.T @ np.asarray(coupling)
    assert gains.covariance is not None
    covariance = gains.covariance / np.outer(gains.value, gains.value)
    response = GainResponse("per_detector", np.linalg.inv(hessian), by_ring, covariance)
    return response, {"fit": column[:, None]}


def spin_probe(
    calibration: Calibration, solution: Solution, fits_sky: bool, moved: np.ndarray | None
) -> tuple[Probe, np.ndarray]:
    """The column along which `diagnostics.spin_noise_ratio` measures the noise.

    Realizations that make no map fit no sky to their noise, which would double their cost.
    moved: (baselines, detectors), how far the offsets follow each `per_detector` gain.
    """
    left = calibration_residuals(calibration, solution)
    entries, operator, weight = left.entries, left.operator, left.weight
    column = entries.data["moving"].astype(float)
    levels = operator.remove_sky(column) / np.maximum(weight * operator.hits, 1e-300)
    operator.subtract(levels * operator.active, column)
    column[np.repeat(~operator.used_pixels, np.diff(entries.start))] = 0
    along, single = weight * entries.ring_sums(column, left.values), column.astype(np.float32)
    del left
    by_gain = None
    if moved is not None:
        by_gain, values, inverse = (
            np.empty(moved.shape),
            np.empty(len(entries)),
            solution.gains.inverse,
        )

        def slope(scale: np.ndarray, shift: np.ndarray, view: PixelView, out: np.ndarray) -> None:
            out[:] = view.signal * scale[view.baseline] - shift[view.baseline]

        for d, shift in enumerate(moved.T):
            own = entries.baselines.detector == d
            offsets = shift + own * np.nan_to_num(solution.offsets.relative)
            entries.fill(partial(slope, own * inverse, offsets), values)
            operator.remove_sky(values)
            by_gain[:, d] = weight * entries.ring_sums(column, values)
        del values
    other = operator.diagonal_of_z() if fits_sky else np.ones(len(entries))
    other *= column
    shared, polarized = calibration.method == "joint", operator.sky.polarized
    white = weight * entries.ring_sums(column, other)
    return Probe(shared, polarized, along, white, by_gain), single[:, None]


def made_explicit(
    fit: GainResponse, columns: np.ndarray, stage: Destriper, solution: Solution
) -> tuple[GainResponse, np.ndarray]:
    """A column for each step, in units of its error. `fit.response` is of this stage."""
    gains, entries = solution.gains, stage.terms.entries
    operator = operator_of(stage, gains)
    unknown = Unknowns(gains, solution.fitted_templates).by_gain[gains.step, : columns.shape[1]]
    scale = np.sqrt(np.nan_to_num(np.diag(fit.covariance)).clip(0))
    explicit, values = np.zeros((len(entries), scale.size), np.float32), np.empty(len(entries))

    def combine(by_baseline: np.ndarray, view: TableView, out: np.ndarray) -> None:
        out += np.einsum("ek,ek->e", columns[view.place], by_baseline[view.baseline])

    def weigh(view: TableView, out: np.ndarray) -> None:
        out *= operator.weight[view.baseline]

    for j in np.flatnonzero(scale):
        mixture, values[:] = fit.inverse[j] / scale[j], 0
        if fit.form == "joint":
            entries.fill(partial(combine, mixture[unknown]), values)
        operator.subtract(fit.response @ mixture, values)
        operator.remove_sky(values)
        entries.fill(weigh, values)
        if fit.form == "per_detector":
            entries.fill(partial(combine, mixture[unknown]), values)
        explicit[:, j] = values
    return GainResponse("explicit", np.diag(scale), np.empty((0, 0)), fit.covariance), explicit
