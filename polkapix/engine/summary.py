"""The published gains, in a few lines."""

import csv
from collections import defaultdict
from math import isfinite
from pathlib import Path
from statistics import fmean

_MOST_DETECTORS = 16


def gain_lines(results: Path) -> list[str]:
    """Empty if the user has deleted gains.csv, or made something else of it."""
    steps = defaultdict(list)
    try:
        with (results / "gains.csv").open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                numbers = (float(row[name]) for name in ("gain", "error", "error_correlated"))
                steps[row["detector"]].append(tuple(numbers))
    except (OSError, ValueError, LookupError, TypeError):
        return []
    shown = list(steps)[:_MOST_DETECTORS]
    width = max(map(len, shown), default=0)
    lines = [f"  {name:{width}}  {_described(steps[name])}" for name in shown]
    lines += [f"  and {len(steps) - len(shown)} more, in gains.csv"] * (len(steps) > len(shown))
    return ["Gains, in signal units per K_CMB:", *lines]


def _described(steps: list[tuple[float, ...]]) -> str:
    solved = [step for step in steps if isfinite(step[0])]
    if not solved:
        return "not solved"
    gains, white, correlated = zip(*solved, strict=True)
    text = f"{gains[0]:#.7g}"
    if len(steps) > 1:
        text = f"{min(gains):#.7g} to {max(gains):#.7g} in {len(steps)} steps, each"
    if not isfinite(fmean(white)):
        return f"{text} not fitted" if len(steps) > 1 else f"{text}, not fitted"
    if white == correlated:  # A noise prior is in both.
        return f"{text} +/- {fmean(white):.1e}"
    text += f" +/- {fmean(white):.1e} for white noise"
    return text + f", {fmean(correlated):.1e} for the measured noise" * isfinite(fmean(correlated))
