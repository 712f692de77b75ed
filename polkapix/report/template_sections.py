"""The report's sections on the fitted templates and on the solar dipole."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polkapix.report.content import Section
from polkapix.report.figures import MICRO, MOST_DETECTORS_DRAWN, panels, plain, sky_figure
from polkapix.solve.iteration import Solution
from polkapix.solve.maps import UNSEEN
from polkapix.solve.model import FittedTemplate

_PANELS_IN_A_ROW = 4


def templates_section(
    solution: Solution, removed: Mapping[str, np.ndarray], truth: Mapping[str, np.ndarray] | None
) -> Section:
    """`truth` has a simulation's amplitudes, each in the shape of the fitted ones."""
    section, names = Section("Templates"), solution.gains.names
    if free := [fitted for fitted in solution.templates.values() if fitted.is_free]:
        _show_amplitudes(section, free, names, truth)
    header = ["template", "detector", "amplitude", "error", "unit"]
    section.tabulate(
        "The amplitudes. A lag's time constants stand in for each other, so their errors are "
        "strongly correlated.",
        header + ([] if truth is None else ["truth"]),
        (
            [_label(fitted, part), names[d], amplitude, fitted.error[d, part], fitted.template.unit]
            + ([] if truth is None else [truth[fitted.name][d, part]])
            for fitted in solution.templates.values()
            for (part, d), amplitude in np.ndenumerate(fitted.amplitude.T)
        ),
    )
    for name, iqu in removed.items():
        shown = np.nan_to_num(iqu, nan=UNSEEN)
        maps = {
            f"{stokes}, {plain(name)}": values for stokes, values in zip("IQU", shown, strict=True)
        }
        caption = f"What the template {name} removed from the map."
        section.show(f"removed_{name}", sky_figure(maps, "µK", MICRO), caption)
    return section


def _label(fitted: FittedTemplate, part: int) -> str:
    time_constant = fitted.template.parts[part]
    return fitted.name if np.isnan(time_constant) else f"{fitted.name}, {time_constant:g} s"


def _show_amplitudes(
    section: Section,
    free: Sequence[FittedTemplate],
    names: Sequence[str],
    truth: Mapping[str, np.ndarray] | None,
) -> None:
    parts = [(fitted, part) for fitted in free for part in range(fitted.amplitude.shape[1])]
    columns, drawn = min(len(parts), _PANELS_IN_A_ROW), slice(MOST_DETECTORS_DRAWN)
    figure, axes = panels(-(-len(parts) // columns), columns, 2.8)
    labels = [plain(name) for name in names[drawn]]
    for axis, (fitted, part) in zip(axes, parts, strict=False):
        amplitude, error = fitted.amplitude[drawn, part], fitted.error[drawn, part]
        axis.errorbar(labels, amplitude, error, fmt="o", ms=4)
        if truth is not None:
            axis.plot(labels, truth[fitted.name][drawn, part], "kx")
        axis.axhline(0, color="k", linewidth=0.5)
        axis.set(title=plain(_label(fitted, part)), ylabel=fitted.template.unit)
        axis.tick_params(axis="x", labelrotation=45)
        axis.margins(x=0.15)
    for axis in axes[len(parts) :]:
        axis.set_visible(False)
    crosses = "" if truth is None else " Crosses are the simulation's, where it has one to compare."
    section.show("amplitudes", figure, f"Each detector's amplitudes, with their errors.{crosses}")


def solar_dipole_section(found: Mapping[str, Any]) -> Section:
    """`found` is what the rule solar_dipole wrote."""
    section = Section("Solar dipole")
    causes = list(found["error_parts"])
    rows = zip(
        ["amplitude (µK)", "Galactic longitude (°)", "Galactic latitude (°)"],
        (f"{value:.7g}" for value in found["values"]),
        (f"{value:.7g}" for value in found["assumed"]),
        found["errors"],
        *found["error_parts"].values(),
        strict=True,
    )
    header = ["", "measured", "assumed", "error", *(f"from {cause}" for cause in causes)]
    section.tabulate(found["remark"], header, rows)
    return section
