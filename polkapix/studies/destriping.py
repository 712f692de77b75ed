"""Figures and tables for the scan and for destriping (the paper's sections 5 and 6)."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.summary import spectrum_statistics
from polkapix.products.covariance import OffsetCovariance
from polkapix.products.spectra import SPECTRA, mean_variance
from polkapix.report.content import Section
from polkapix.report.figures import (
    MICRO,
    correlation,
    draw_matrix,
    draw_spectra,
    panels,
    sky_figure,
)

PAPER_MAP_NSIDE = 1024
_BANDS = {"ℓ 2–19": slice(2, 20), "ℓ 20–50": slice(20, 51), "ℓ > 50": slice(51, None)}


class Result(NamedTuple):
    """A variation's facts, and its product: realizations, a covariance, or a solution and a map."""

    facts: dict[str, Any]
    product: Any
    residual: Any = None


def grouped(results: Sequence[Result], fact: str) -> dict[Any, list[Result]]:
    groups: dict[Any, list[Result]] = {}
    for result in results:
        groups.setdefault(result.facts[fact], []).append(result)
    return groups


def draw_residuals(
    axes: Any, campaigns: Mapping[str, Sequence[Realization]], title: str = ""
) -> list[list[Any]]:
    """Draw mean residual spectra. Returns rows for RESIDUAL_COLUMNS."""
    means = {label: spectrum_statistics(each)[0] for label, each in campaigns.items()}
    white = next(iter(campaigns.values()))[0].white_levels
    assert white is not None
    draw_spectra(axes, means, white, title)
    return [
        [label, *(_mean(mean[k, band]) / white[k] for k in range(3) for band in _BANDS.values())]
        for label, mean in means.items()
    ]


RESIDUAL_COLUMNS = [f"{pair} {band} (over white noise)" for pair in SPECTRA[:3] for band in _BANDS]
RESIDUAL_CAPTION = "Mean residual power over the white-noise level, in bands of multipoles."


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def scan(results: Sequence[Result]) -> Section:
    section, (solution, sky) = Section("Study: the scan"), results[0].product
    table = solution.ring_list.table[solution.ring_list.of(0)]
    minutes = (table["stop"] - table["start"] + table["sample_interval"]) / 60
    figure, (axis,) = panels(1, 1)
    axis.plot(table["number"], minutes, ".", markersize=3)
    axis.set(xlabel="ring", ylabel="duration (min)")
    section.show("durations", figure, "Rings last longer where the cycloid slows the spin axis.")
    figure = sky_figure({"hits": sky.hits}, "samples per pixel", colours="positive", columns=1)
    section.show("hits", figure, f"Hits of all detectors, {sky.frame}.")
    noise = MICRO * np.sqrt(mean_variance(sky)) * PAPER_MAP_NSIDE / sky.nside
    rows = {
        "shortest ring (min)": minutes.min(),
        "mean ring (min)": minutes.mean(),
        "longest ring (min)": minutes.max(),
        "sky fraction seen": (sky.hits > 0).mean(),
        "sky fraction solved": sky.solved[0].mean(),
        "largest hits / median hits": sky.hits.max() / max(np.median(sky.hits), 1),
    } | {
        f"white noise in {s}, scaled to nside 1024 (µK)": n
        for s, n in zip("IQU", noise, strict=True)
    }
    section.tabulate("The scan in numbers.", ["quantity", "value"], rows.items(), "summary")
    return section


def destriping(results: Sequence[Result]) -> Section:
    section, groups, rows = Section("Study: destriping residuals"), grouped(results, "group"), []
    figure, axes = panels(len(groups), 3)
    for row, (title, group) in zip(axes.reshape(-1, 3), groups.items(), strict=True):
        campaigns = {result.facts["label"]: result.product for result in group}
        rows += [[title, *values] for values in draw_residuals(row, campaigns, title)]
    caption = (
        "Residuals under white noise, against what the offsets' sky model holds (section 6.1)."
    )
    section.show("spectra", figure, caption)
    section.tabulate(
        RESIDUAL_CAPTION, ["varied", "value", *RESIDUAL_COLUMNS], rows, "residual_power"
    )
    return section


def noise(results: Sequence[Result]) -> Section:
    section, (figure, axes) = Section("Study: 1/f noise"), panels(2, 3)
    rows = draw_residuals(axes, {result.facts["label"]: result.product for result in results})
    section.show("spectra", figure, "Destriping residuals for the four noise models (section 6.3).")
    section.tabulate(RESIDUAL_CAPTION, ["noise", *RESIDUAL_COLUMNS], rows, "residual_power")
    return section


def covariance(results: Sequence[Result]) -> Section:
    section, roles = Section("Study: the offset covariance"), grouped(results, "role")
    rows: list[tuple[str, float]] = []

    figure, axes = panels(1, 2)
    for facts, found, _ in roles["nside"]:
        variance, middle = MICRO**2 * np.diag(found.matrix), len(found.matrix) // 4
        axes[0].plot(found.first_ring, variance, label=facts["label"], linewidth=1)
        beside = np.arange(len(variance)) != middle
        lag, profile = (
            found.first_ring - found.first_ring[middle],
            correlation(found.matrix)[middle],
        )
        axes[1].plot(lag[beside], profile[beside], linewidth=1)
        rows.append((f"mean variance at {facts['label']} (µK²)", variance.mean()))
    axes[0].set(xlabel="ring", ylabel="variance (µK²)")
    axes[1].set(xlabel="distance in rings", ylabel="correlation with one ring")
    axes[0].legend()
    section.show(
        "nside", figure, "One total-power detector, against the sky's nside (section 6.2)."
    )

    whole, masked = (result.product for result in roles["mask"])
    _show_pair(
        section,
        "mask",
        {"no mask": whole.matrix, "20% masked": masked.matrix},
        "What a mask changes",
    )
    rows.append(
        ("variance with a 20% mask / without", np.trace(masked.matrix) / np.trace(whole.matrix))
    )

    figure, axes = panels(1, 2, 5.2)
    for axis, (facts, found, _) in zip(axes, roles["detectors"], strict=True):
        draw_matrix(axis, correlation(found.matrix), facts["label"])
        rows += [
            (f"correlation of {pair}, {facts['label']}", value)
            for pair, value in _same_ring(found).items()
        ]
    section.show(
        "detectors", figure, "Correlations of all detectors' offsets, one block for each pair."
    )

    predicted, realizations = roles["prediction"][0].product, roles["campaign"][0].product
    measured = np.cov([predicted.binned(r.offsets) for r in realizations], rowvar=False)
    pair = {"predicted": predicted.matrix, f"{len(realizations)} realizations": measured}
    _show_pair(section, "monte_carlo", pair, "The covariance against Monte Carlo")
    variance = np.diag(predicted.matrix)
    sampling = np.sqrt(
        (np.outer(variance, variance) + predicted.matrix**2) / (len(realizations) - 1)
    )
    rows.append(("Monte Carlo variance / predicted", np.trace(measured) / variance.sum()))
    rows.append(
        ("r.m.s. difference / sampling error", np.std((measured - predicted.matrix) / sampling))
    )
    section.tabulate(
        "Pairs of detectors give the correlation within a bin of rings.",
        ["quantity", "value"],
        rows,
        "summary",
    )
    return section


def _show_pair(
    section: Section, name: str, matrices: Mapping[str, np.ndarray], caption: str
) -> None:
    figure, axes = panels(1, 3, 3.5)
    first, second = matrices.values()
    limit = None
    for axis, (title, matrix) in zip(
        axes, [*matrices.items(), ("difference", second - first)], strict=True
    ):
        limit = draw_matrix(axis, MICRO**2 * matrix, title, limit)
    section.show(name, figure, f"{caption}, in µK².")


def _same_ring(found: OffsetCovariance) -> dict[str, float]:
    matrix, together = correlation(found.matrix), found.first_ring[:, None] == found.first_ring
    return {
        f"{found.names[a]} and {found.names[b]}": _mean(
            matrix[together & np.outer(found.detector == a, found.detector == b)]
        )
        for a, b in combinations(range(min(len(found.names), 4)), 2)
    }
