"""The report's section on the measured noise."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from polkapix.noise.measure import COLUMNS, DetectorNoise, MeasuredNoise
from polkapix.report.content import Section
from polkapix.report.detector_views import Quantity, across_detectors, most_notable, standing_out
from polkapix.report.figures import panels, plain

_PANELS_IN_A_ROW, _MOST_PANELS = 4, 12
_MARKED = 4.0


def noise_section(measured: MeasuredNoise) -> Section:
    section = Section("Noise")
    drawn = [noise for noise in measured.detectors if noise.fit is not None]
    if many := len(drawn) > _MOST_PANELS:
        drawn = _show_all(section, drawn)
    if drawn:
        columns = min(len(drawn), _PANELS_IN_A_ROW)
        figure, axes = panels(-(-len(drawn) // columns), columns)
        for axis, noise in zip(axes, drawn, strict=False):
            _draw(axis, noise)
        for axis in axes[len(drawn) :]:
            axis.set_visible(False)
        for axis in axes[::columns]:
            axis.set_ylabel("power over the white level")
        axes[0].legend()
        section.show(
            "noise",
            figure,
            f"The noise of {'the least typical detectors' if many else 'each detector'}. The fit "
            "lies above the spectrum where slow drifts get in, through a ring's ends and through "
            f"the pixels. Red points are more than {_MARKED:g} errors from the fit.",
        )
    section.tabulate(
        "sigma is per sample, in signal units, and f_knee is in Hz. A knee of 0 is white noise.",
        COLUMNS,
        measured.rows,
    )
    return section


def _show_all(section: Section, measured: list[DetectorNoise]) -> list[DetectorNoise]:
    """Returns the detectors that stand out most."""

    def column(name: str) -> np.ndarray:
        return np.array([getattr(noise, name) for noise in measured], float)

    misfit = column("chi_square") / column("degrees_of_freedom").clip(1)
    quantities = {
        "knee (Hz)": Quantity(column("f_knee"), column("f_knee_error")),
        "slope": Quantity(column("alpha"), column("alpha_error")),
        "χ² of the fit per degree of freedom": Quantity(misfit, tolerance=1),
    }
    figure = across_detectors([noise.detector for noise in measured], quantities)
    section.show("knees", figure, "Each detector's spectrum. White noise has a knee of 0.")
    scores = [standing_out(q.values, q.errors, q.tolerance) for q in quantities.values()]
    return [measured[d] for d in most_notable(np.max(scores, axis=0), _MOST_PANELS)]


def _draw(axis: Axes, noise: DetectorNoise) -> None:
    bands, fit = noise.bands, noise.fit
    assert bands is not None and fit is not None
    level, frequency = fit.spectrum.level, bands.frequency
    power, model = ((values - bands.background) / level for values in (bands.power, fit.model))
    # The band of the steps between samples is of another kind, and no line joins it to the rest.
    joined = bands.in_floor if bands.in_floor.any() else ~bands.in_floor
    axis.errorbar(frequency, power, fit.error / level, fmt=".", ms=3, lw=0.6, label="measured")
    axis.plot(frequency[joined], model[joined], "k", lw=1, zorder=3, label="fit")
    smooth = np.geomspace(frequency.min(), frequency.max(), 100)
    axis.plot(smooth, 1 + fit.spectrum.excess(smooth), "C1--", lw=1, zorder=3, label="spectrum")
    off = np.abs(fit.deviation) > _MARKED
    axis.plot(frequency[off], power[off], "o", color="C3", ms=4, zorder=4)
    shape = f"knee {noise.f_knee:.3g} Hz, slope {noise.alpha:.2f}" if noise.f_knee else "white"
    title = f"{plain(noise.detector)}\n{shape}"
    axis.set(xscale="log", yscale="log", xlabel="frequency (Hz)", title=title)
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    for each in (axis.xaxis, axis.yaxis):
        each.set_major_formatter("{x:g}")
        each.set_minor_formatter(NullFormatter())
    axis.set_ylim(0.5, max(axis.get_ylim()[1], 12))
