"""The report's sections on gains, offsets and rings."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from polkapix.fit.diagnostics import OUTLIER_SIGMAS, Diagnostics
from polkapix.fit.iteration import Solution
from polkapix.formats.solution_files import relative_noise
from polkapix.model.gains import Gains
from polkapix.report.content import Section
from polkapix.report.detector_views import MOST_DRAWN, Quantity, across_detectors, against_time
from polkapix.report.figures import MICRO, draw_matrix, panels, plain

_MOST_OUTLIERS_LISTED, _MOST_TIMES = 200, 400


def _days(solution: Solution) -> np.ndarray:
    start = solution.ring_list.table["start"]
    return (start - start.min()) / 86400


def _step_means(solution: Solution, by_ring: np.ndarray) -> np.ndarray:
    return solution.gains.step_means(by_ring, solution.ring_list.table["hits"])


def gains_section(
    solution: Solution, diagnostics: Diagnostics, truth: np.ndarray | None
) -> Section:
    """`truth` has each ring's true gain, for a simulation."""
    section, gains = Section("Gains"), solution.gains
    true = None if truth is None else _step_means(solution, truth)
    was_fitted = gains.covariance is not None
    if was_fitted:
        show = _show_drifts if gains.value.shape[1] > 1 else _show_gains
        show(section, solution, diagnostics, true)
        figure, axes = panels(1, 3)
        draw_convergence(axes, gains, solution.gain_history, solution.offset_history)
        caption = f"The iteration, which took {solution.iterations} rounds."
        section.show("convergence", figure, caption)
    own = "error under the noise prior" if solution.noise else "white-noise error"
    header = ["detector", "rings", "gain", own, "error under the measured noise"]
    rows = [
        [gains.names[d], f"{gains.first_ring[d, k]}–{gains.last_ring[d, k]}", f"{value:.9g}"]
        + [error[d, k] for error in (gains.error, diagnostics.correlated_error)]
        + ([] if true is None else [true[d, k], value / true[d, k] - 1])
        for (d, k), value in np.ndenumerate(gains.value)
    ]
    header += [] if true is None else ["true gain", "gain / truth − 1"]
    fitted = "" if was_fitted else " They were not fitted."
    section.tabulate(f"Gains, in signal units per K_CMB.{fitted}", header, rows)
    return section


def _show_gains(
    section: Section, solution: Solution, diagnostics: Diagnostics, true: np.ndarray | None
) -> None:
    """Those of one step."""
    gains = solution.gains
    value, error = gains.value[:, 0], np.fmax(gains.error, diagnostics.correlated_error)[:, 0]
    quantities = {"gain": Quantity(value, error, None if true is None else true[:, 0])}
    relative = np.abs(error / value)
    quantities["relative error"] = Quantity(relative, tolerance=float(np.nanmedian(relative)))
    if true is not None:
        quantities["gain / truth − 1"] = Quantity(value / true[:, 0] - 1, abs(error / true[:, 0]))
    crosses = "" if true is None else " Crosses are the simulation's gains."
    caption = f"Gains, in signal units per K_CMB, with the larger of their two errors.{crosses}"
    section.show("gains", across_detectors(gains.names, quantities), caption)


def _show_drifts(
    section: Section, solution: Solution, diagnostics: Diagnostics, true: np.ndarray | None
) -> None:
    gains, days = solution.gains, _days(solution)
    means = np.ma.masked_invalid(gains.value).mean(axis=1, keepdims=True).filled(np.nan)
    references = {"gain / its mean − 1": means} | (
        {} if true is None else {"gain / truth − 1": true}
    )
    if len(gains.names) > MOST_DRAWN:
        images = {
            title: _by_time(solution, (gains.value / reference - 1).ravel()[gains.step])
            for title, reference in references.items()
        }
        figure = against_time(gains.names, images, days.max())
        section.show("gains", figure, "Each detector's gain through the mission.")
        return
    error, middles = np.fmax(gains.error, diagnostics.correlated_error), _step_means(solution, days)
    figure, axes = panels(1, len(references) + 1, 3.6)
    for axis, (label, reference) in zip(axes, references.items(), strict=False):
        for d, name in enumerate(gains.names):
            points = middles[d], gains.value[d] / reference[d] - 1, abs(error[d] / reference[d])
            axis.errorbar(*points, fmt="o", ms=4, lw=1, label=plain(name))
        axis.set(xlabel="day", ylabel=label)
        axis.axhline(0, color="k", linewidth=0.5)
        axis.ticklabel_format(axis="y", scilimits=(-2, 2))
    axes[0].legend()
    assert gains.covariance is not None
    correlation = gains.covariance / np.outer(gains.error, gains.error)
    draw_matrix(axes[-1], np.nan_to_num(correlation), "correlation", 1)
    axes[-1].set_xlabel("step, detector by detector")
    caption = (
        "Each step's gain, with the larger of its two errors. A drift can mimic the orbital "
        "dipole, so the steps' errors are correlated."
    )
    section.show("gains", figure, caption)


def _by_time(solution: Solution, by_ring: np.ndarray) -> np.ndarray:
    """An image of (detectors, times). Where rings share a point, it has the one farthest from 0."""
    ring_list, days = solution.ring_list, _days(solution)
    times = min(max(ring_list.ring_numbers.size // 2, 1), _MOST_TIMES)
    column = np.minimum(times * days / (days.max() or 1), times - 1).astype(int)
    high, low = np.full((2, len(ring_list.names), times), np.nan)
    np.fmax.at(high, (ring_list.detector, column), by_ring)
    np.fmin.at(low, (ring_list.detector, column), by_ring)
    return np.asarray(np.where(high > -low, high, low))


def draw_convergence(
    axes: Any, gains: Gains, history: np.ndarray, offset_history: np.ndarray, title: str = ""
) -> None:
    rounds = np.arange(len(history))
    few = len(gains.names) <= MOST_DRAWN
    style: dict[str, Any] = {"marker": "o"} if few else {"color": "C0", "lw": 0.5, "alpha": 0.5}
    for d in np.flatnonzero(np.isfinite(gains.value).any(axis=1)):
        relative = np.nanmean(history[:, d] / history[-1, d], axis=1) - 1
        axes[0].plot(rounds, relative, label=plain(gains.names[d]), **style)
        change = np.nanmax(np.abs(history[1:, d] / history[:-1, d] - 1), axis=1)
        axes[1].semilogy(rounds[1:], np.maximum(change, 1e-16), **style)
    axes[2].semilogy(rounds[1:], np.maximum(MICRO * offset_history, 1e-12), "ko-")
    labels = "gain / final gain − 1", "change of gain", "offsets less the final ones, r.m.s. (µK)"
    for axis, label in zip(axes, labels, strict=True):
        axis.set(xlabel="iteration", ylabel=label, title=title)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    if few:
        axes[0].legend()


def _show_rings(section: Section, solution: Solution, diagnostics: Diagnostics) -> None:
    ring_list, days, outlier = solution.ring_list, _days(solution), diagnostics.outlier
    offsets = MICRO * solution.offsets.value
    chi_square = np.where(diagnostics.chi_square > 0, diagnostics.chi_square, np.nan)
    if len(ring_list.names) > MOST_DRAWN:
        known = np.isfinite(offsets)
        means = ring_list.by_detector(np.nan_to_num(offsets)) / ring_list.by_detector(known).clip(1)
        usual = np.ma.median(np.ma.masked_invalid(chi_square))
        shown = {
            "offset, less its detector's mean (µK)": offsets - means[ring_list.detector],
            "χ² over that of the median ring, as a power of 10": np.log10(chi_square / usual),
        }
        images = {title: _by_time(solution, np.asarray(values)) for title, values in shown.items()}
        caption = "Every detector's rings. Where several share a point, the most extreme is shown."
        section.show("rings", against_time(ring_list.names, images, days.max()), caption)
        return
    figure, axes = panels(2, 1, 2.8, sharex=True)
    for d, name in enumerate(ring_list.names):
        own = ring_list.of(d)
        axes[0].plot(days[own], offsets[own], ".", markersize=2, label=plain(name))
        axes[1].plot(days[own], chi_square[own], ".", markersize=2)
    axes[1].plot(days[outlier], chi_square[outlier], "ro", fillstyle="none")
    axes[0].set(ylabel="offset (µK)")
    figure.legend(loc="outside upper center", markerscale=4, ncols=4)
    spread = chi_square[chi_square > 0]
    wide = spread.size and spread.max() > 10 * np.median(spread)
    axes[1].set(xlabel="day", ylabel="χ² per degree of freedom", yscale="log" if wide else "linear")
    section.show(
        "rings", figure, "Each ring's offset, and its χ² against white noise. Outliers are circled."
    )


def rings_section(solution: Solution, diagnostics: Diagnostics) -> Section:
    section, ring_list = Section("Offsets and rings"), solution.ring_list
    offsets, outlier = solution.offsets, diagnostics.outlier
    _show_rings(section, solution, diagnostics)
    table, count = ring_list.table, ring_list.by_detector
    columns = {
        "rings": np.diff(ring_list.bounds),
        "with no offset": count(offsets.group < 0),
        "χ² outliers": count(outlier),
        "samples used": count(table["hits"] * (offsets.group >= 0)),
        "flagged": count(table["flagged"]),
        "NaN or infinite": count(table["not_finite"]),
        "dead": count(table["stuck"]),
        "cut as spikes": count(table["spikes"]),
        "jumps": count(table["jumps"]),
        "rings with a weight of their own": count(relative_noise(solution.gains) != 1),
    }
    section.tabulate(
        "What was used and what was left out. σ is per sample, in signal units.",
        ["detector", *columns, "σ", "noise at the spin frequency / white"],
        zip(
            ring_list.names,
            *(column.astype(np.int64) for column in columns.values()),
            solution.gains.sigma,
            diagnostics.spin_noise_ratio,
            strict=True,
        ),
    )
    if outlier.any():
        worst = np.argsort(np.where(outlier, -diagnostics.chi_square, np.inf))
        section.tabulate(
            f"Rings whose χ² is over {OUTLIER_SIGMAS:g} σ above their detector's, worst first. "
            "They stay in the map unless you flag them. offsets.fits marks them all.",
            ["detector", "ring", "χ² per degree of freedom"],
            (
                (
                    ring_list.names[ring_list.detector[b]],
                    ring_list.ring[b],
                    diagnostics.chi_square[b],
                )
                for b in worst[: min(outlier.sum(), _MOST_OUTLIERS_LISTED)]
            ),
        )
    return section
