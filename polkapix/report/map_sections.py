"""The report's sections on maps."""

from collections.abc import Sequence
from pathlib import Path

import healpy
import numpy as np

from polkapix.formats.csv_files import read_csv
from polkapix.formats.map_files import read_map
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.products.spectra import mean_variance, residual_map
from polkapix.products.splits import chi_square_per_pixel
from polkapix.report.content import Section
from polkapix.report.figures import MICRO, draw_spectra, panels, sky_figure, stokes_maps
from polkapix.simulation.observe import Sky
from polkapix.sphere.resample import reframed


def maps_section(sky: SkyMap) -> Section:
    section = Section("Maps")
    shown = residual_map(sky, np.zeros(1))
    section.show(
        "maps",
        sky_figure(stokes_maps(shown), "µK", MICRO),
        f"The maps at nside {sky.nside}, {sky.frame}, COSMO convention, less the mean of I.",
    )
    noise = {
        f"white noise in {name}": _root(v) * MICRO
        for name, v in zip("IQ", sky.variance, strict=False)
    }
    section.show(
        "hits",
        sky_figure({"hits": sky.hits} | noise, ["samples", "µK", "µK"], colours="positive"),
        "Samples and white noise in each pixel. Grey pixels are unseen or unsolved.",
    )
    seen = int((sky.hits > 0).sum())
    section.tabulate(
        "Coverage. A pixel is unsolved if its 3 × 3 matrix has a condition number above 1000.",
        ["", "pixels seen", "pixels solved", "sky fraction solved", "r.m.s. white noise (µK)"],
        (
            (name, seen, solved.sum(), solved.mean(), MICRO * np.sqrt(variance))
            for name, solved, variance in zip("IQU", sky.solved, mean_variance(sky), strict=True)
        ),
    )
    return section


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0))


def truth_section(sky: SkyMap, truth: Sky, holds_dipole: bool) -> Section:
    section = Section("Residuals against the simulated sky")
    reference = np.nan_to_num(
        reframed(truth.stokes.T, truth.frame, sky.frame, sky.nside), nan=UNSEEN
    )
    caption = "The map less the input sky: noise, stripes, and any dipole that gain errors leak."
    if truth.frame != sky.frame:
        reference[1:] = UNSEEN
        caption += " The input has other pixels, so only I is compared, and that roughly."
    residual = residual_map(sky, reference)
    if holds_dipole:
        residual.iqu[0] = healpy.remove_dipole(residual.iqu[0], nest=True)
        caption += " A fitted dipole is taken from I."
    section.show("residuals", sky_figure(stokes_maps(residual), "µK", MICRO), caption)
    section.tabulate(
        "χ² is 1 for white noise alone. 1/f noise raises it, as does a sky finer than the map.",
        ["", "r.m.s. residual (µK)", "χ² per pixel"],
        (
            (name, MICRO * values[solved].std(), chi_square)
            for name, values, solved, chi_square in zip(
                "IQU", residual.iqu, residual.solved, chi_square_per_pixel(residual), strict=True
            )
            if solved.any()
        ),
    )
    return section


def splits_section(folders: Sequence[Path]) -> Section:
    section, rows = Section("Null maps"), []
    for path in (path for folder in folders for path in folder.glob("public/splits/*_null.fits")):
        name, (null, keywords) = path.stem.removesuffix("_null"), read_map(path)
        figure = sky_figure(stokes_maps(null, name), "µK", MICRO)
        section.show(name, figure, f"Half the difference of the first two parts of {name}.")
        table = np.array(read_csv(path.with_name(f"{path.stem}_spectra.csv"))[1:], float)
        figure, axes = panels(1, 3)
        draw_spectra(axes, {name: table.T[1:]}, table[0, -3:])
        section.show(f"{name}_spectra", figure, "Its spectra, beside the white-noise level.")
        rows.append((name, keywords["OFFSETS"], null.solved[0].mean(), *chi_square_per_pixel(null)))
    header = ["split", "offsets", "sky fraction", "χ² of I", "χ² of Q", "χ² of U"]
    section.tabulate("χ² per pixel is 1 for white noise alone.", header, rows)
    return section
