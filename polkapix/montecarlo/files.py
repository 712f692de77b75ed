"""A Monte Carlo campaign's products."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from polkapix.formats.csv_files import write_csv
from polkapix.formats.fits_files import create_fits
from polkapix.formats.map_files import header
from polkapix.formats.solution_files import gain_labels, write_map_covariance
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.sky_files import write_bands, write_faults, write_transfer
from polkapix.montecarlo.spectra import (
    sample_covariance,
    spectra_by_map,
    write_spectra_covariance,
    write_split_tables,
)
from polkapix.montecarlo.summary import GainStatistics, gain_statistics, spectrum_statistics
from polkapix.products.covariance import MapCovariance
from polkapix.products.spectra import SPECTRA
from polkapix.rings.ringset import RingList, RingSet
from polkapix.sphere.resample import nside_of

_GAIN_COLUMNS = ("realization", "detector", "gain", "error", "true_gain", "error_correlated")


def write_campaign(
    folder: Path,
    campaigns: Mapping[str, Sequence[Realization]],
    rings: RingSet,
    nulls: Mapping[str, np.ndarray],
    convention: str,
    estimator: Estimator,
) -> None:
    """`campaigns` has each noise model's realizations, and `nulls` the data's null spectra."""
    example = next(iter(campaigns.values()))[0]
    name, first, last = gain_labels(example.gains).values()
    gains, summary, spectra, by_map = [], [], [], {}
    for noise, realizations in campaigns.items():
        for r in realizations:
            numbers = r.gains.value, r.gains.error, r.true_gain, r.correlated_error
            rows = zip(name, *(n.flat for n in numbers), first, last, strict=True)
            gains += [(r.index, *row, noise) for row in rows]
        statistics = (column.flat for column in gain_statistics(realizations))
        rows = zip(name, first, last, *statistics, strict=True)
        summary += [(noise, len(realizations), *row) for row in rows]
        if example.spectra is not None:
            table = np.concatenate(spectrum_statistics(realizations)).T
            white = np.mean([r.white_levels for r in realizations], axis=0)  # type: ignore[arg-type]
            rows = zip(estimator.multipoles(len(table)), table, strict=True)
            spectra += [(noise, ell, *row, *white) for ell, row in rows]
            by_map[noise] = spectra_by_map(realizations)
            path = folder / f"spectra_covariance_{noise}.fits"
            write_spectra_covariance(path, by_map[noise], estimator)
        if example.coarse_noise is not None:
            covariance = _map_covariance(realizations, rings.frame)
            write_map_covariance(folder / f"map_covariance_{noise}.fits", covariance, convention)
        if example.offsets is not None:
            _write_offsets(folder / f"offsets_{noise}.fits", realizations, rings.ring_list)
    write_csv(folder / "gains.csv", [*_GAIN_COLUMNS, "first_ring", "last_ring", "noise"], gains)
    labels = ["noise", "realizations", "detector", "first_ring", "last_ring"]
    write_csv(folder / "summary.csv", [*labels, *GainStatistics._fields], summary)
    if spectra:
        columns = [f"{pair}_{what}" for what in ("mean", "scatter") for pair in SPECTRA]
        white_columns = [f"{pair}_white" for pair in SPECTRA[:3]]
        write_csv(folder / "spectra.csv", ["noise", "ell", *columns, *white_columns], spectra)
    if nulls:
        write_split_tables(folder, by_map, nulls, estimator)
    if example.templates:
        _write_templates(folder / "templates.csv", campaigns)
    first_model = next(iter(campaigns.values()))
    if example.cmb_spectra is not None:
        write_transfer(folder, first_model, estimator)
    if example.faults:
        write_faults(folder / "faults.csv", first_model)
    if estimator.edges:
        write_bands(folder / "bands.csv", estimator)


def _write_templates(path: Path, campaigns: Mapping[str, Sequence[Realization]]) -> None:
    rows = (
        (r.index, t.name, r.gains.names[d], value, t.error[d, k], t.template.parts[k], noise, part)
        for noise, realizations in campaigns.items()
        for r in realizations
        for t in r.templates
        if not t.template.is_sky
        for (d, k), value in np.ndenumerate(t.amplitude)
        for part in [t.template.part_names[k]]
    )
    columns = ["template", "detector", "amplitude", "error", "time_constant_s"]
    write_csv(path, ["realization", *columns, "noise", "part"], rows)


def _map_covariance(realizations: Sequence[Realization], frame: str) -> MapCovariance:
    maps = np.array([r.coarse_noise for r in realizations])
    stokes, pixel = np.nonzero(np.isfinite(maps).all(axis=0))
    matrix = sample_covariance(maps[:, stokes, pixel])
    return MapCovariance(nside_of(maps), frame, stokes, pixel, matrix)


def _write_offsets(path: Path, realizations: Sequence[Realization], ring_list: RingList) -> None:
    columns = {"DETECTOR": np.array(ring_list.names)[ring_list.detector], "RING": ring_list.ring}
    with create_fits(path) as fits:
        fits.write(
            np.array([r.offsets for r in realizations]), header=header({"BUNIT": ("K_CMB", "")})
        )
        fits.write(columns, extname="COLUMNS", header=header({}))
