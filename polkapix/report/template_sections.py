"""The report's sections on the fitted templates and on the solar dipole."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polkapix.fit.iteration import Solution
from polkapix.model.terms import FittedTemplate
from polkapix.products.maps import UNSEEN
from polkapix.report.content import Section
from polkapix.report.detector_views import Quantity, across_detectors
from polkapix.report.figures import MICRO, sky_figure

_CAUSES = {
    "noise": "from the noise",
    "gain": "from the gains",
    "cmb": "from the CMB's other multipoles",
    "galaxy": "from the Galaxy",
    "unknown": "from residuals that nothing explains",
}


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
        maps = {f"{stokes}, {name}": values for stokes, values in zip("IQU", shown, strict=True)}
        caption = f"What the template {name} removed from the map."
        section.show(f"removed_{name}", sky_figure(maps, "µK", MICRO), caption)
    return section


def _label(fitted: FittedTemplate, part: int) -> str:
    return f"{fitted.name}, {fitted.template.part_names[part]}".removesuffix(", ")


def _show_amplitudes(
    section: Section,
    free: Sequence[FittedTemplate],
    names: Sequence[str],
    truth: Mapping[str, np.ndarray] | None,
) -> None:
    quantities = {
        f"{_label(fitted, part)} ({fitted.template.unit})".removesuffix(" ()"): Quantity(
            fitted.amplitude[:, part],
            fitted.error[:, part],
            None if truth is None else truth[fitted.name][:, part],
        )
        for fitted in free
        for part in range(fitted.amplitude.shape[1])
    }
    figure = across_detectors(names, quantities)
    crosses = "" if truth is None else " Crosses are the simulation's, where it has one to compare."
    section.show("amplitudes", figure, f"Each detector's amplitudes, with their errors.{crosses}")


def solar_dipole_section(found: Mapping[str, Any]) -> Section:
    """`found` is what the rule solar_dipole wrote."""
    section = Section("Solar dipole")
    parts = {_CAUSES[cause]: part for cause, part in found["error_parts"].items() if any(part)}
    rows = zip(
        ["amplitude (µK)", "Galactic longitude (°)", "Galactic latitude (°)"],
        (f"{value:.7g}" for value in found["values"]),
        (f"{value:.7g}" for value in found["assumed"]),
        found["errors"],
        *parts.values(),
        strict=True,
    )
    header = ["", "measured", "assumed", "error", *parts]
    ratio = solar_dipole_ratio(found)
    verdict = (
        f" Its amplitude is {ratio}. This fit models the Galaxy and the CMB, so it is the one to "
        "quote. The check solar_dipole is far rougher, and serves only to catch gross faults."
    )
    section.tabulate(found["remark"] + verdict * bool(ratio), header, rows)
    return section


def solar_dipole_ratio(found: Mapping[str, Any]) -> str:
    """Empty if it was not measured."""
    measured, error, assumed = (found[key][0] for key in ("values", "errors", "assumed"))
    if not (np.isfinite(measured) and assumed):
        return ""
    return f"{measured / assumed:.5f} ± {error / assumed:.5f} times the assumed one"
