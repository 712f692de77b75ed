"""What the report opens with: the run in a few lines, and all detectors side by side."""

import os
import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from polkapix.checks.check import Check
from polkapix.errors import listing
from polkapix.fit.diagnostics import Diagnostics
from polkapix.fit.iteration import Solution
from polkapix.products.maps import SkyMap
from polkapix.products.spectra import mean_variance
from polkapix.report.content import Section
from polkapix.report.detector_views import STANDS_OUT, Quantity, across_detectors, standing_out
from polkapix.report.figures import MICRO
from polkapix.version import __version__

_J2000 = np.datetime64("2000-01-01T12:00:00")
_MOST_SUSPECTS = 12


def summary(
    config: Mapping[str, Any], solution: Solution, diagnostics: Diagnostics, sky: SkyMap
) -> dict[str, str]:
    """`config` is the resolved one. SOURCE_DATE_EPOCH stands for the time, as in other tools."""
    now = datetime.fromtimestamp(float(os.environ.get("SOURCE_DATE_EPOCH") or time.time()), UTC)
    table, gains = solution.ring_list.table, solution.gains
    span = np.array([np.nanmin(table["start"]), np.nanmax(table["stop"])])
    first, last = (_J2000 + span.astype("timedelta64[s]")).astype("datetime64[D]")
    origin = "a simulation"
    if files := config.get("timelines"):
        origin = f"{listing(files['files'], 3)} ({files['format']} format)"
    noise = zip("IQU", MICRO * np.sqrt(mean_variance(sky)), sky.solved.mean(axis=1), strict=True)
    chi_square = diagnostics.chi_square[diagnostics.chi_square > 0]
    return {
        "Run": f"polkapix {__version__}, on {now:%Y-%m-%d at %H:%M} UTC, into {config['output']}",
        "Data": f"{table['hits'].sum():.3g} samples of {len(gains.names)} detectors in "
        f"{solution.ring_list.ring_numbers.size} rings, from {origin}, taken from "
        f"{first} to {last}",
        "Method": _method(config, solution),
        "Gains": _gains(solution, diagnostics),
        "Map": f"nside {sky.nside}, {sky.frame}. "
        + "; ".join(
            f"{name} covers {share:.1%} of the sky" + f" with {rms:.3g} µK a pixel" * bool(share)
            for name, rms, share in noise
        ),
        "Residuals": f"the median ring has a χ² of {np.median(chi_square):.3g} per degree of "
        f"freedom against white noise, and {diagnostics.outlier.sum()} rings stand out"
        if chi_square.size
        else "none are left to judge",
    }


def _method(config: Mapping[str, Any], solution: Solution) -> str:
    length = config["destriping"].get("baseline_s")
    parts = [f"baselines of {length:g} s" if length else "one offset for each ring"]
    parts += ["a noise prior"] if solution.noise else []
    if (method := config["calibration"]["method"]) != "none":
        parts.append(f"{method} calibration in {solution.iterations} iterations")
    return ", ".join(parts) + f"; templates: {listing(solution.templates)}" * bool(
        solution.templates
    )


def _gains(solution: Solution, diagnostics: Diagnostics) -> str:
    gains = solution.gains
    solved = np.isfinite(gains.value)
    span = f"from {gains.value[solved].min():.6g} to {gains.value[solved].max():.6g}"
    if gains.covariance is None:
        return f"{span}, not fitted"
    error = np.abs(np.fmax(gains.error, diagnostics.correlated_error) / gains.value)[solved]
    return f"{span}, with a median relative error of {np.median(error):.1e}"


def detectors_section(
    solution: Solution, diagnostics: Diagnostics, checks: Sequence[Check]
) -> Section:
    section, names = Section("Detectors"), solution.gains.names
    quantities, suspects = _quantities(solution, diagnostics), _named_in(checks, names)
    section.show(
        "detectors",
        across_detectors(names, quantities, suspects if len(suspects) <= _MOST_SUSPECTS else ()),
        f"Every detector. A red one is over {STANDS_OUT:g} times the others' spread from their "
        "median, a circled one is named in a warning, and a cross at the bottom has no value.",
    )
    far = {
        title: standing_out(q.values, q.errors, q.tolerance) > STANDS_OUT
        for title, q in quantities.items()
    }
    far["named in a warning"] = np.isin(np.arange(len(names)), suspects)
    far["not solved"] = np.isnan(solution.gains.value).all(axis=1)
    remarks = ["; ".join(title for title in far if far[title][d]) for d in range(len(names))]
    rows = zip(names, *(q.values for q in quantities.values()), remarks, strict=True)
    section.tabulate(
        "The same numbers, with the detectors that stand out first.",
        ["detector", *quantities, "stands out in"],
        sorted(rows, key=lambda row: not row[-1]),
    )
    return section


def _quantities(solution: Solution, diagnostics: Diagnostics) -> dict[str, Quantity]:
    gains, ring_list = solution.gains, solution.ring_list
    table, count = ring_list.table, ring_list.by_detector
    solved = np.ma.masked_invalid(gains.value)
    gain = solved.mean(axis=1).filled(np.nan)
    judged = diagnostics.chi_square > 0
    used = count(table["hits"] * (solution.offsets.group >= 0))
    taken = count(table["hits"] + table["flagged"] + table["not_finite"] + table["spikes"])
    with np.errstate(invalid="ignore", divide="ignore"):
        chi_square = count(np.where(judged, diagnostics.chi_square, 0)) / count(judged)
        lost = 100 * (1 - used / taken)
    quantities = {
        "gain": Quantity(gain),
        "white noise (µK a sample)": Quantity(MICRO * gains.sigma / np.abs(gain)),
        "mean χ² per degree of freedom": Quantity(chi_square, tolerance=0.1),
        "noise at the spin frequency / white": Quantity(diagnostics.spin_noise_ratio, tolerance=2),
        "samples left out (%)": Quantity(lost, tolerance=1),
        "rings that stand out": Quantity(count(diagnostics.outlier), tolerance=2),
    }
    if gains.value.shape[1] > 1:
        change = solved.std(axis=1).filled(np.nan) / np.abs(gain)
        quantities["r.m.s. change of gain (%)"] = Quantity(100 * change)
    return {title: q for title, q in quantities.items() if np.isfinite(q.values).any()}


def _named_in(checks: Sequence[Check], names: Sequence[str]) -> list[int]:
    """A name that is a bare number cannot be told from a warning's other numbers."""
    text = "\n".join(check.message for check in checks if check.failed)
    return [
        d
        for d, name in enumerate(names)
        if not name.isdigit() and re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w-]|\.\w)", text)
    ]
