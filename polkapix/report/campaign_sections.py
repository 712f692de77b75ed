"""The report's sections on Monte Carlo campaigns and covariances, from their tables."""

from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.archive import load
from polkapix.formats.csv_files import read_csv
from polkapix.products.covariance import OffsetCovariance
from polkapix.products.spectra import SPECTRA
from polkapix.report.content import Section
from polkapix.report.figures import MICRO, correlation, draw_matrix, panels, plain

_MOST_DRAWN_ROWS, _MOST_POINTS = 1500, 40
# Of a logarithmic axis, below which there is only rounding.
_WIDEST_RANGE = 1e9
_LARGEST_SCALES = 20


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
        _add_residuals(section, folder)
    if (folder / "transfer.csv").exists():
        _add_transfer(section, folder)
    if (folder / "budget.csv").exists():
        _add_budget(section, folder)
    if (folder / "null_tests.csv").exists():
        _add_null_tests(section, folder)
    header, *rows = read_csv(folder / "summary.csv")
    section.tabulate(
        "Bias and scatter of the gains beside their predicted errors, all relative to the truth.",
        [name.replace("_", " ") for name in header],
        ([*row[:5], *map(float, row[5:])] for row in rows),
    )
    return section


def _curves(path: Path, labels: int) -> dict[tuple[str, ...], np.ndarray]:
    """By the first columns' words: the multipoles, and then each further column."""
    _, *rows = read_csv(path)
    grouped: dict[tuple[str, ...], list[list[str]]] = {}
    for row in rows:
        grouped.setdefault(tuple(row[:labels]), []).append(row[labels:])
    return {key: np.array(own, float).T for key, own in grouped.items()}


def _how_taken(folder: Path) -> str:
    if not (folder / "bands.csv").exists():
        return "The spectra are of the solved sky, and are only divided by the sky fraction."
    if read_csv(folder / "bands.csv")[1][-1] == "namaster":
        return "The spectra are in bands, which NaMaster has decoupled."
    return "NaMaster was not installed, so these bands are only divided by the sky fraction."


def _smoothed(table: np.ndarray) -> np.ndarray:
    """From ℓ = 2. Single multipoles are averaged in bands that widen with ℓ."""
    table = table[:, table[0] >= 2]
    if table.shape[1] <= _MOST_POINTS:
        return table
    edges = np.unique(np.geomspace(1, table.shape[1] + 1, _MOST_POINTS).round().astype(int)) - 1
    return np.add.reduceat(table, edges[:-1], axis=1) / np.diff(edges)


def _draw_power(axis: Any, ell: np.ndarray, power: np.ndarray, label: str, **style: Any) -> None:
    if np.isfinite(power).any():
        axis.plot(ell, power * MICRO**2, label=plain(label), marker=".", **style)


def _finish(axis: Any, title: str, is_power: bool) -> None:
    if not axis.lines:
        axis.set(title=f"{title}: not solved", xticks=[], yticks=[])
        return
    top = max(np.nanmax(line.get_ydata()) for line in axis.lines)
    if is_power and top > 0:
        axis.set_yscale("log", nonpositive="mask")
        axis.set_ylim(max(axis.get_ylim()[0], top / _WIDEST_RANGE), 3 * top)
    axis.set(title=title, xscale="log", xlabel="multipole ℓ", ylabel="$C_\\ell$ (µK²)")
    axis.tick_params(which="minor", labelbottom=False)


def _add_residuals(section: Section, folder: Path) -> None:
    tables = {name: _smoothed(own) for (name,), own in _curves(folder / "spectra.csv", 1).items()}
    figure, axes = panels(2, 3)
    first = next(iter(tables.values()))
    for k, axis in enumerate(axes):
        for name, table in tables.items():
            _draw_power(axis, table[0], table[1 + k], name)
        if k < 3 and axis.lines:
            white = first[k - 3] * MICRO**2
            axis.plot(first[0], white, "k--", linewidth=1, label="white noise")
        _finish(axis, SPECTRA[k], k < 3)
    if axes[0].lines:
        axes[0].legend()
    caption = "Mean spectra of the residual: the map, less one of the signal and white noise alone."
    section.show("spectra", figure, f"{caption} {_how_taken(folder)}")


def _add_transfer(section: Section, folder: Path) -> None:
    figure, axes = panels(1, 4)
    curves = _curves(folder / "transfer.csv", 1)
    for axis, ((name,), (ell, transfer, error)) in zip(axes, curves.items(), strict=False):
        if not np.isfinite(transfer).any():
            _finish(axis, name, False)
            continue
        axis.axhline(1, color="k", linestyle="--", linewidth=1)
        axis.fill_between(ell, transfer - error, transfer + error, color="C0", alpha=0.3)
        axis.plot(ell, transfer, marker="." if ell.size <= _MOST_POINTS else "")
        _finish(axis, name, False)
        low, high = axis.get_ylim()
        axis.set(ylim=(min(low, 0.99), max(high, 1.01)), ylabel="output × input / input²")
    names = {"all": "the whole CMB", "T": "from T", "E": "from E"}
    for (source,), table in _curves(folder / "leak.csv", 1).items():
        style = {"color": "k", "linestyle": ":", "zorder": 3} if source == "all" else {}
        ell, power = _smoothed(table)[:2]
        _draw_power(axes[3], ell, power, names[source], **style)
    _finish(axes[3], "leak into BB", True)
    if axes[3].lines:
        axes[3].legend()
    caption = (
        "The transfer function, which is 1 where the processing keeps all of the CMB, with its "
        "error; and the B modes that the processing adds to a CMB."
    )
    section.show("transfer", figure, f"{caption} {_how_taken(folder)}")


def _add_budget(section: Section, folder: Path) -> None:
    curves = _curves(folder / "budget.csv", 2)
    faults = list(dict.fromkeys(name for name, case in curves if case))
    figure, axes = panels(1, 3, 4.2)
    for k, axis in enumerate(axes):
        for (name, case), table in curves.items():
            colour = f"C{faults.index(name) % 10}" if case else "k"
            style = {"color": colour, "linestyle": "--" if case == "fitted" else "-"}
            label = f"{name}, {case}" if case else name
            ell, power = _smoothed(table)[[0, 1 + k]]
            _draw_power(axis, ell, power, label, **style)
        _finish(axis, SPECTRA[k], True)
    if axes[0].lines:
        figure.legend(handles=list(axes[0].lines), loc="outside lower center", ncols=5)
    caption = (
        "The budget: the power that each fault leaves in the map, beside all of the map's noise. "
        "A fitted fault's curve includes the noise that its fit adds."
    )
    section.show("budget", figure, f"{caption} {_how_taken(folder)}")
    if (noise := curves.get(("noise", ""))) is None or not (noise[1] > 0).any():
        return
    largest = noise[0] <= max(_LARGEST_SCALES, noise[0, 0])
    powers = {key: table[1:4, largest].sum(axis=1) for key, table in curves.items()}
    section.tabulate(
        f"Each fault's power over the noise's, up to ℓ = {noise[0, largest][-1]:.0f}.",
        ["fault", "case", *SPECTRA[:3]],
        ([*key, *(own / powers["noise", ""])] for key, own in powers.items() if key[1]),
    )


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
