"""The report's sections on Monte Carlo campaigns and covariances, from their tables."""

from pathlib import Path

import numpy as np

from polkapix.formats.archive import load
from polkapix.formats.csv_files import read_csv
from polkapix.report.content import Section
from polkapix.report.figures import MICRO, correlation, draw_matrix, draw_spectra, panels
from polkapix.solve.covariance import OffsetCovariance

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
    header, *rows = read_csv(folder / "summary.csv")
    section.tabulate(
        "Bias and scatter of the gains beside their predicted errors, all relative to the truth.",
        [name.replace("_", " ") for name in header],
        ([*row[:5], *map(float, row[5:])] for row in rows),
    )
    return section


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
