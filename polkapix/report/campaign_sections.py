"""The report's sections on Monte Carlo campaigns and covariances, from their tables."""

from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.archive import load
from polkapix.formats.csv_files import read_csv
from polkapix.products.covariance import OffsetCovariance
from polkapix.products.spectra import SPECTRA
from polkapix.report.content import Section
from polkapix.report.figures import MICRO, correlation, draw_matrix, draw_spectra, panels

_MOST_DRAWN_ROWS = 1500


def monte_carlo_section(folder: Path) -> Section:
    section = Section("Monte Carlo")
    _, *rows = read_csv(folder / "gains.csv")
    models = list(dict.fromkeys(row[-1] for row in rows))
    figure, axes = panels(1, len(models))
    for axis, model in zip(axes, models, strict=True):
        gain, _, true = np.array([row[2:5] for row in rows if row[-1] == model], float).T
        deviation = gain / true - 1
        axis.hist(1e5 * deviation[np.isfinite(deviation)].round(12), 30)
        axis.set(title=model, xlabel="gain / truth − 1 ($10^{-5}$)", ylabel="count")
    section.show("gains", figure, "The gains of all detectors and realizations.")
    if (folder / "spectra.csv").exists():
        _, *rows = read_csv(folder / "spectra.csv")
        tables = {m: np.array([row[2:] for row in rows if row[0] == m], float).T for m in models}
        figure, axes = panels(2, 3)
        draw_spectra(axes, tables, tables[models[0]][-3:, 0])
        caption = (
            "Mean spectra of the residual: the map, less one of the signal and white noise alone."
        )
        section.show("spectra", figure, caption)
    if (folder / "null_tests.csv").exists():
        _add_null_tests(section, folder)
    header, *rows = read_csv(folder / "summary.csv")
    section.tabulate(
        "Bias and scatter of the gains beside their predicted errors, all relative to the truth.",
        [name.replace("_", " ") for name in header],
        ([*row[:5], *map(float, row[5:])] for row in rows),
    )
    return section


def _add_null_tests(section: Section, folder: Path) -> None:
    (_, *bands), (_, *tests) = (
        read_csv(folder / f"null_{name}.csv") for name in ("bands", "tests")
    )
    chances = {tuple(row[:3]): float(row[-1]) for row in tests}
    pairs = list(dict.fromkeys(key[:2] for key in chances))
    for noise, split in pairs:
        figure, axes = panels(2, 3)
        for axis, spectrum in zip(axes, SPECTRA, strict=True):
            own = [row[3:] for row in bands if row[:3] == [noise, split, spectrum]]
            _draw_null(axis, spectrum, np.array(own, float).T, chances[noise, split, spectrum])
        if axes[0].lines:
            axes[0].legend()
        caption = f"The null spectra of {split}, among those of the realizations of {noise} noise."
        section.show(f"null_{noise}_{split}", figure, caption)
    section.tabulate(
        "The probability that a realization's null spectrum strays as far from the mean as the "
        "data's. From N realizations it is never under 1 / (N + 1).",
        ["noise", "split", *SPECTRA],
        ([*pair, *(chances[*pair, spectrum] for spectrum in SPECTRA)] for pair in pairs),
    )


def _draw_null(axis: Any, spectrum: str, bands: np.ndarray, chance: float) -> None:
    ell, (data, mean, scatter) = (bands[0] + bands[1]) / 2, bands[2:] * MICRO**2
    if not np.isfinite(data).any():
        axis.set(title=f"{spectrum}: not solved", xticks=[], yticks=[])
        return
    for width, shade in ((2, "0.88"), (1, "0.72")):
        low, high = mean - width * scatter, mean + width * scatter
        axis.fill_between(ell, low, high, color=shade, label=f"realizations, ±{width}σ")
    axis.plot(ell, data, "o", color="C3", markersize=4, label="data")
    axis.set(xscale="log", xlabel="multipole ℓ", ylabel="$C_\\ell$ (µK²)")
    if spectrum[0] == spectrum[1] and (data > 0).all() and (mean > 0).all():
        axis.set(yscale="log", ylim=(np.minimum(data, mean).min() / 3, None))
    axis.tick_params(which="minor", labelbottom=False)
    axis.set_title(f"{spectrum}: probability to exceed {chance:.2g}")


def covariance_section(path: Path) -> Section:
    section, matrix = Section("Offset covariance"), load(path, OffsetCovariance).matrix
    figure, axes = panels(1, 2, 4.6)
    axes[0].plot(MICRO * np.sqrt(np.maximum(np.diag(matrix), 0)), ".", markersize=2)
    axes[0].set(xlabel="bin of rings, detector by detector", ylabel="error (µK)")
    step = -(-len(matrix) // _MOST_DRAWN_ROWS)
    thinned = f", one bin in {step}" if step > 1 else ""
    draw_matrix(axes[1], correlation(matrix[::step, ::step]), f"correlation{thinned}")
    section.show("covariance", figure, "Under white noise, with the offsets summing to 0.")
    return section
