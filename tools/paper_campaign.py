"""The paper's Table 1 and residual spectra, from a finished campaign of its four noise models.

python tools/paper_campaign.py results/paper [FIGURE]
"""

import sys
from pathlib import Path

import numpy as np

from polkapix.formats.csv_files import read_csv
from polkapix.report.figures import draw_spectra, panels
from polkapix.studies.variations import NOISE_MODELS

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "campaign_spectra.png"
# Its statistical and 1/f errors of a gain, for NOISE_MODELS.
IN_THE_PAPER = (4.6, 5.6, 29.5, 11.4)
BANDS = {"ℓ 2–19": slice(2, 20), "ℓ 20–50": slice(20, 51), "ℓ > 50": slice(51, None)}
NAMES = {
    model.label: "White" if model.is_white else f"α = {model.alpha:g}, f_knee = {model.f_knee:g} Hz"
    for model in NOISE_MODELS
}


def by_noise(path: Path, first: int) -> dict[str, np.ndarray]:
    """A table's columns from `first` on, for each of the paper's noise models that it has."""
    _, *rows = read_csv(path)
    found = {label: [row[first:] for row in rows if row[0] == label] for label in NAMES}
    return {label: np.array(own, float).T for label, own in found.items() if own}


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")


def gain_table(folder: Path) -> None:
    _, (_, count, detector, *_), *_ = read_csv(folder / "summary.csv")
    paper, rows = dict(zip(NAMES, IN_THE_PAPER, strict=True)), []
    for label, columns in by_noise(folder / "summary.csv", 5).items():
        bias, bias_error, scatter, _, estimated = 1e5 * columns
        ours = (f"{np.sqrt(np.mean(values**2)):.1f}" for values in (scatter, estimated))
        rows.append(
            [NAMES[label], str(paper[label]), *ours, f"{bias[0]:.1f} ± {bias_error[0]:.1f}"]
        )
    header = ["Noise", "The paper's error", "Our scatter", "Our `error_correlated`"]
    title = f"A gain's relative error in units of 1e-5, over {count} realizations"
    print_table(title, [*header, f"Bias of {detector}"], rows)


def residual_spectra(folder: Path, path: Path) -> None:
    tables = by_noise(folder / "spectra.csv", 2)
    white = next(iter(tables.values()))[-3:, 0]
    rows = [
        [
            NAMES[label],
            pair,
            *(f"{table[k, band].mean() / white[k]:.2g}" for band in BANDS.values()),
        ]
        for k, pair in enumerate(("TT", "EE", "BB"))
        for label, table in tables.items()
    ]
    print_table("The residual's power over the white noise's", ["Noise", "Spectrum", *BANDS], rows)
    figure, axes = panels(1, 3, 3.8)
    draw_spectra(axes, {NAMES[label]: table for label, table in tables.items()}, white)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    campaign = Path(sys.argv[1]) / "monte_carlo"
    gain_table(campaign)
    if (campaign / "spectra.csv").exists():
        residual_spectra(campaign, Path(sys.argv[2]) if sys.argv[2:] else FIGURE)
