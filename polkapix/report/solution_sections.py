"""The report's sections on gains, offsets and rings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from polkapix.formats.solution_files import relative_noise
from polkapix.report.content import Section
from polkapix.report.figures import MICRO, MOST_DETECTORS_DRAWN, draw_matrix, panels, plain
from polkapix.solve.diagnostics import OUTLIER_SIGMAS, Diagnostics
from polkapix.solve.gains import Gains
from polkapix.solve.iteration import Solution

_MOST_OUTLIERS_LISTED = 200


def _drawn_detectors(gains: Gains) -> Iterator[tuple[int, str]]:
    alive = np.flatnonzero(np.isfinite(gains.value).any(axis=1))
    return ((d, plain(gains.names[d])) for d in alive[:MOST_DETECTORS_DRAWN])


def _days(solution: Solution) -> np.ndarray:
    start = solution.baselines.table["start"]
    return (start - start.min()) / 86400


def _step_means(solution: Solution, by_baseline: np.ndarray) -> np.ndarray:
    return solution.gains.step_means(by_baseline, solution.baselines.table["hits"])


def gains_section(
    solution: Solution, diagnostics: Diagnostics, truth: np.ndarray | None
) -> Section:
    """`truth` has each baseline's true gain, for a simulation."""
    section, gains = Section("Gains"), solution.gains
    true = None if truth is None else _step_means(solution, truth)
    was_fitted = gains.covariance is not None
    if was_fitted:
        _show_gains(section, solution, diagnostics, true)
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
    gains, days = solution.gains, _step_means(solution, _days(solution))
    drifting = gains.value.shape[1] > 1
    references = {} if true is None else {"gain / truth − 1": true}
    if drifting or true is None:
        means = np.nansum(gains.value, axis=1) / np.maximum(np.isfinite(gains.value).sum(1), 1)
        references = {"gain / its mean − 1": means[:, None]} | references
    figure, axes = panels(1, len(references) + drifting, 3.6)
    for axis, (label, reference) in zip(axes, references.items(), strict=False):
        for i, (d, name) in enumerate(_drawn_detectors(gains)):
            point = (days[d] if drifting else [name]), gains.value[d] / reference[d] - 1
            thin, thick = (
                abs(e[d] / reference[d]) for e in (diagnostics.correlated_error, gains.error)
            )
            axis.errorbar(*point, thin, fmt="none", color=f"C{i}", lw=0.8)
            axis.errorbar(*point, thick, fmt="o", color=f"C{i}", ms=4, lw=2.5, label=name)
        axis.set(xlabel="day" if drifting else "", ylabel=label)
        axis.axhline(0, color="k", linewidth=0.5)
        axis.margins(x=0.05 if drifting else 0.2)
        axis.ticklabel_format(axis="y", scilimits=(-2, 2))
    caption = (
        "Thick bars are white-noise errors; thin ones allow for the noise at the spin frequency."
    )
    if solution.noise:
        caption = "The errors are under the noise prior."
    if drifting and gains.covariance is not None:
        axes[0].legend()
        error = gains.error.ravel()
        draw_matrix(
            axes[-1], np.nan_to_num(gains.covariance / np.outer(error, error)), "correlation", 1
        )
        axes[-1].set_xlabel("step, detector by detector")
        caption += " A drift can mimic the orbital dipole, so the steps' errors are correlated."
    section.show("gains", figure, caption)


def draw_convergence(
    axes: Any, gains: Gains, history: np.ndarray, offset_history: np.ndarray, title: str = ""
) -> None:
    rounds = np.arange(len(history))
    for d, name in _drawn_detectors(gains):
        axes[0].plot(
            rounds, np.nanmean(history[:, d] / history[-1, d], axis=1) - 1, "o-", label=name
        )
        change = np.nanmax(np.abs(history[1:, d] / history[:-1, d] - 1), axis=1)
        axes[1].semilogy(rounds[1:], np.maximum(change, 1e-16), "o-")
    axes[2].semilogy(rounds[1:], np.maximum(MICRO * offset_history, 1e-12), "ko-")
    labels = "gain / final gain − 1", "change of gain", "offsets less the final ones, r.m.s. (µK)"
    for axis, label in zip(axes, labels, strict=True):
        axis.set(xlabel="iteration", ylabel=label, title=title)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].legend()


def rings_section(solution: Solution, diagnostics: Diagnostics) -> Section:
    section, baselines = Section("Offsets and rings"), solution.baselines
    days, offsets, outlier = _days(solution), solution.offsets, diagnostics.outlier
    figure, axes = panels(2, 1, 2.8, sharex=True)
    for d, name in _drawn_detectors(solution.gains):
        own = baselines.of(d)
        axes[0].plot(days[own], MICRO * offsets.value[own], ".", markersize=2, label=name)
        axes[1].plot(days[own], diagnostics.chi_square[own], ".", markersize=2)
    axes[1].plot(days[outlier], diagnostics.chi_square[outlier], "ro", fillstyle="none")
    axes[0].set(ylabel="offset (µK)")
    axes[0].legend(markerscale=4, ncols=5)
    spread = diagnostics.chi_square[diagnostics.chi_square > 0]
    wide = spread.size and spread.max() > 10 * np.median(spread)
    axes[1].set(xlabel="day", ylabel="χ² per degree of freedom", yscale="log" if wide else "linear")
    section.show(
        "rings", figure, "Each ring's offset, and its χ² against white noise. Outliers are circled."
    )

    table, count = baselines.table, baselines.by_detector
    columns = {
        "rings": np.diff(baselines.bounds),
        "with no offset": count(offsets.group < 0),
        "χ² outliers": count(outlier),
        "samples used": count(table["hits"] * (offsets.group >= 0)),
        "flagged": count(table["flagged"]),
        "NaN or infinite": count(table["not_finite"]),
        "dead": count(table["stuck"]),
        "cut as spikes": count(table["spikes"]),
        "rings with a weight of their own": count(relative_noise(solution.gains) != 1),
    }
    section.tabulate(
        "What was used and what was left out. σ is per sample, in signal units.",
        ["detector", *columns, "σ", "noise at the spin frequency / white"],
        zip(
            baselines.names,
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
                    baselines.names[baselines.detector[b]],
                    baselines.ring[b],
                    diagnostics.chi_square[b],
                )
                for b in worst[: min(outlier.sum(), _MOST_OUTLIERS_LISTED)]
            ),
        )
    return section
