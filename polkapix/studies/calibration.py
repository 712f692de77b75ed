"""Figures and tables of the studies of calibration and iteration (the paper's sections 7 and 8)."""

from collections.abc import Sequence

import numpy as np

from polkapix.montecarlo.summary import gain_deviations, gain_statistics
from polkapix.products.maps import SkyMap
from polkapix.report.content import Section
from polkapix.report.figures import MICRO, panels, plain, sky_figure, stokes_maps
from polkapix.report.solution_sections import draw_convergence
from polkapix.studies.destriping import (
    RESIDUAL_CAPTION,
    RESIDUAL_COLUMNS,
    Result,
    draw_residuals,
    grouped,
)

_UNIT, _BIAS_LABEL = 1e5, "gain / truth − 1 ($10^{-5}$)"


def _bias(result: Result) -> np.ndarray:
    return _UNIT * gain_deviations(result.product)[0, :, 0]


def _in_unit(*columns: str) -> list[str]:
    return [f"{column} (1e-5)" for column in columns]


def _rms_microkelvin(sky: SkyMap) -> list[float]:
    pairs = zip(sky.iqu, sky.solved, strict=True)
    return [
        MICRO * np.sqrt(np.mean(v[solved] ** 2)) if solved.any() else np.nan for v, solved in pairs
    ]


def calibration(results: Sequence[Result]) -> Section:
    section, groups = Section("Study: calibration bias"), grouped(results, "group")
    names = results[0].product[0].gains.names
    figure, axes = panels(1, 2, 3.8)
    for axis, title, ranking in zip(axes, groups, ("gradient", "polarization"), strict=False):
        for label, curve in grouped(groups[title], "label").items():
            masked = [100 * result.facts["masked"] for result in curve]
            error = [_UNIT * gain_statistics(result.product).error[0, 0] for result in curve]
            axis.errorbar(
                masked, [_bias(r)[0] for r in curve], error, marker="o", capsize=3, label=label
            )
        axis.set(title=title, xlabel=f"sky masked by {ranking} (%)", ylabel=_BIAS_LABEL)
        axis.axhline(0, color="k", linewidth=0.5)
        axis.legend()
    caption = (
        f"The bias of {names[0]}'s per_detector gain, without noise. Bars are white-noise errors."
    )
    section.show("bias", figure, caption)
    maps = {
        title: values
        for result in groups["leakage"]
        for title, values in stokes_maps(result.residual, result.facts["label"]).items()
    }
    caption = (
        "What each method's gain bias leaves in the maps: mostly the solar dipole (section 7.1)."
    )
    section.show("leakage", sky_figure(maps, "µK", MICRO), caption)
    section.tabulate(
        "Gain / truth − 1 in units of 1e-5, without noise. per_detector has the true offsets.",
        ["case", "value", "masked fraction", *_in_unit(*(f"{name} bias" for name in names))],
        ([r.facts["group"], r.facts["label"], r.facts["masked"], *_bias(r)] for r in results),
        "gain_bias",
    )
    section.tabulate(
        "The leakage, r.m.s. in µK.",
        ["method", *(f"{stokes} r.m.s. (µK)" for stokes in "IQU")],
        ([r.facts["label"], *_rms_microkelvin(r.residual)] for r in groups["leakage"]),
        "dipole_leakage",
    )
    return section


def gains(results: Sequence[Result]) -> Section:
    section, (noisy, *noiseless) = Section("Study: the gain's error"), results
    found = gain_statistics(noisy.product)
    error, figure, (axis,) = _UNIT * found.error[0, 0], *panels(1, 1)
    axis.hist(
        _UNIT * gain_deviations(noisy.product)[:, 0, 0], 25, density=True, label="realizations"
    )
    x = np.linspace(-4, 4, 200)
    axis.plot(error * x, np.exp(-(x**2) / 2) / error / np.sqrt(2 * np.pi), "k", label="predicted")
    axis.set(xlabel=_BIAS_LABEL, ylabel="density")
    axis.legend()
    caption = (
        "One detector's gain with dipoles and white noise alone, and a 20% mask (section 7.2)."
    )
    section.show("distribution", figure, caption)

    maps = {
        r.facts["label"]: r.product[0].pixel_gains[0, 0] / r.product[0].true_gain[0, 0] - 1
        for r in noiseless
    }
    caption = "Each pixel's own gain, without noise, for the first detector (section 7.3)."
    section.show("pixel_gains", sky_figure(maps, "gain / truth − 1", columns=2), caption)
    weight = noiseless[0].product[0].pixel_gains[0, 1]
    figure = sky_figure(
        {"weight": weight / weight.mean()}, "over its mean", colours="positive", columns=1
    )
    section.show("pixel_weights", figure, "Each pixel's weight in the gain.")
    section.tabulate(
        "Gain / truth − 1 over the realizations, in units of 1e-5.",
        ["realizations", *_in_unit("bias", "error of the bias", "scatter", "predicted error")],
        [[len(noisy.product), *(_UNIT * column[0, 0] for column in found[:4])]],
        "gain_scatter",
    )
    return section


def iteration(results: Sequence[Result]) -> Section:
    section = Section("Study: offsets and gains in turn")
    methods = {
        method: grouped(group, "role") for method, group in grouped(results, "method").items()
    }
    convergence, convergence_axes = panels(len(methods), 3)
    biases, bias_axes = panels(1, len(methods), 3.6, sharey=True)
    spectra, spectra_axes = panels(2 * len(methods), 3, 2.8)
    summary, residuals = [], []
    maps: dict[str, np.ndarray] = {}
    for i, (method, roles) in enumerate(methods.items()):
        campaigns = {result.facts["noise"]: result.product for result in roles["campaign"]}
        first, systematic = campaigns["white"][0], _bias(roles["noiseless"][0])
        histories = first.gain_history, first.offset_history
        draw_convergence(convergence_axes[3 * i : 3 * i + 3], first.gains, *histories, method)
        place = np.arange(len(first.gains.names))
        bias_axes[i].hlines(systematic, place - 0.35, place + 0.35, "k", "dashed", label="no noise")
        for k, (noise, realizations) in enumerate(campaigns.items()):
            found = [_UNIT * column[:, 0] for column in gain_statistics(realizations)]
            bias_axes[i].errorbar(
                place + 0.15 * (k - 1.5), found[0], found[2], fmt="o", label=noise
            )
            rounds = np.mean([len(r.gain_history) - 1 for r in realizations])
            errors = (np.sqrt(np.mean(column**2)) for column in found[2:])
            summary.append(
                [
                    method,
                    noise,
                    len(realizations),
                    rounds,
                    found[0][0],
                    found[1][0],
                    systematic[0],
                    *errors,
                ]
            )
        bias_axes[i].set_xticks(place, map(plain, first.gains.names))
        bias_axes[i].set(title=method, ylabel=_BIAS_LABEL)
        rows = draw_residuals(spectra_axes[6 * i : 6 * i + 6], campaigns, method)
        residuals += [[method, *row] for row in rows]
        maps |= stokes_maps(roles["maps"][0].residual, method)
    bias_axes[-1].legend(ncols=2)
    section.show("convergence", convergence, "From gains 5% off, with white noise (section 8.1).")
    section.show(
        "biases",
        biases,
        "Each detector's mean gain error. Bars are the scatter of one realization.",
    )
    section.show("spectra", spectra, "Residual spectra after the iteration (section 8.2).")
    section.show(
        "maps",
        sky_figure(maps, "µK", MICRO),
        "Residuals of one realization, α = 1 and f_knee = 0.1 Hz.",
    )
    section.tabulate(
        "The paper's Table 1, in units of 1e-5. Biases are the first detector's; the scatter and "
        "the errors are r.m.s. over all detectors.",
        [
            "method",
            "noise",
            "realizations",
            "iterations",
            *_in_unit("bias", "error of the bias", "bias without noise", "scatter"),
            *_in_unit("white-noise error", "error under the measured noise"),
        ],
        summary,
        "gain_errors",
    )
    section.tabulate(
        RESIDUAL_CAPTION, ["method", "noise", *RESIDUAL_COLUMNS], residuals, "residual_power"
    )
    return section
