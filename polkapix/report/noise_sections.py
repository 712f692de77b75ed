"""The report's section on the measured noise."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from polkapix.noise.measure import COLUMNS, DetectorNoise, MeasuredNoise
from polkapix.report.content import Section
from polkapix.report.figures import panels, plain

_PANELS_IN_A_ROW, _PANELS_IN_A_FIGURE = 4, 16
_MARKED = 4.0


def noise_section(measured: MeasuredNoise) -> Section:
    section = Section("Noise")
    drawn = [noise for noise in measured.detectors if noise.fit is not None]
    for first in range(0, len(drawn), _PANELS_IN_A_FIGURE):
        part = drawn[first : first + _PANELS_IN_A_FIGURE]
        columns = min(len(part), _PANELS_IN_A_ROW)
        figure, axes = panels(-(-len(part) // columns), columns)
        for axis, noise in zip(axes, part, strict=False):
            _draw(axis, noise)
        for axis in axes[len(part) :]:
            axis.set_visible(False)
        for axis in axes[::columns]:
            axis.set_ylabel("power over the white level")
        axes[0].legend()
        section.show(
            f"noise_{first}",
            figure,
            "Each detector's noise, from the residuals of a solution with offsets alone. The fit "
            "lies above the spectrum where slow drifts get in, through a ring's ends and through "
            f"the pixels. Red points are more than {_MARKED:g} errors from the fit.",
        )
    section.tabulate(
        "sigma is per sample, in signal units, and f_knee is in Hz. A knee of 0 is white noise.",
        COLUMNS,
        measured.rows,
    )
    return section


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
