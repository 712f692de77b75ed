"""A campaign's spectra in bands of ℓ: their covariance, and the data's null spectra among them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.csv_files import write_csv
from polkapix.formats.fits_files import create_fits
from polkapix.formats.map_files import header
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.summary import mean_and_scatter
from polkapix.products.spectra import SPECTRA

_MOST_BANDS = 12
_LEAST_FOR_A_TEST = 3


def band_edges(lmax: int) -> np.ndarray:
    """From ℓ = 2, evenly in log ℓ. Band i has the multipoles edges[i]:edges[i + 1]."""
    return np.unique(np.geomspace(2, lmax + 1, _MOST_BANDS + 1).round().astype(int))


def band_powers(spectra: np.ndarray, estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """The bands' edges, and the mean C_ℓ in each, along the last axis."""
    if estimator.edges:
        return np.array(estimator.edges), spectra
    edges = band_edges(spectra.shape[-1] - 1)
    return edges, np.add.reduceat(spectra, edges[:-1], axis=-1) / np.diff(edges)


def spectra_by_map(realizations: Sequence[Realization]) -> dict[str, np.ndarray]:
    """(realizations, SPECTRA, ℓ), for the residual and then for each map of the splits."""
    found = {"residual": np.array([r.spectra for r in realizations])}
    for k, name in enumerate(realizations[0].split_names):
        found[name] = np.array([r.split_spectra[k] for r in realizations])  # type: ignore[index]
    return found


def probability_to_exceed(data: np.ndarray, realizations: np.ndarray) -> tuple[float, float]:
    """The data's χ² over the bands, and its rank among those of the realizations.

    The data count as one more realization in each band's mean and scatter. All are then alike if
    the noise model is right, so the probability is uniform, whatever the bands' distribution.
    """
    together = np.vstack([data, realizations])
    mean, scatter = mean_and_scatter(together)
    if len(realizations) < _LEAST_FOR_A_TEST or not (scatter > 0).all():
        return np.nan, np.nan
    chi_square = np.sum(((together - mean) / scatter) ** 2, axis=1)
    return float(chi_square[0]), float(np.mean(chi_square >= chi_square[0]))


def write_spectra_covariance(
    path: Path, spectra: Mapping[str, np.ndarray], estimator: Estimator
) -> None:
    """For each map, a matrix and then the table of its rows."""
    with create_fits(path) as fits:
        fits.write(None, header=header({}))
        for name, values in spectra.items():
            edges, bands = band_powers(values, estimator)
            flat = bands.reshape(len(bands), -1)
            cards = {"BUNIT": ("K_CMB^4", ""), "NREAL": (len(flat), "realizations")}
            fits.write(sample_covariance(flat), extname=name, header=header(cards))
            rows = {
                "SPECTRUM": np.repeat(SPECTRA, edges.size - 1),
                "FIRST_ELL": np.tile(edges[:-1], len(SPECTRA)),
                "LAST_ELL": np.tile(edges[1:] - 1, len(SPECTRA)),
                "MEAN": flat.mean(axis=0),
            }
            fits.write(rows, extname=f"{name}_rows", header=header({}))


def sample_covariance(samples: np.ndarray) -> np.ndarray:
    """Of the columns; NaN from one sample."""
    centred = samples - samples.mean(axis=0)
    return centred.T @ centred / (len(samples) - 1 or np.nan)


def write_split_tables(
    folder: Path,
    spectra: Mapping[str, Mapping[str, np.ndarray]],
    nulls: Mapping[str, np.ndarray],
    estimator: Estimator,
) -> None:
    """`spectra` is by noise model and map, and `nulls` has the data's (SPECTRA, ℓ) by split."""
    columns = [f"{pair}_{what}" for what in ("mean", "scatter") for pair in SPECTRA]
    rows = (
        (noise, name, ell, *row)
        for noise, by_map in spectra.items()
        for name, values in list(by_map.items())[1:]
        for ell, *row in zip(
            estimator.multipoles(values.shape[-1]),
            *np.concatenate(mean_and_scatter(values)),
            strict=True,
        )
    )
    write_csv(folder / "split_spectra.csv", ["noise", "map", "ell", *columns], rows)
    bands, tests = [], []
    for labels, data, drawn in _null_spectra(spectra, nulls):
        (edges, data), (_, drawn) = (band_powers(each, estimator) for each in (data, drawn))
        numbers = edges[:-1], edges[1:] - 1, data, *mean_and_scatter(drawn)
        bands += [(*labels, *row) for row in zip(*numbers, strict=True)]
        tests.append((*labels, data.size, *probability_to_exceed(data, drawn)))
    names = ["noise", "split", "spectrum"]
    columns = ["first_ell", "last_ell", "data", "mean", "scatter"]
    write_csv(folder / "null_bands.csv", [*names, *columns], bands)
    columns = ["bands", "chi_square", "probability_to_exceed"]
    write_csv(folder / "null_tests.csv", [*names, *columns], tests)


def _null_spectra(
    spectra: Mapping[str, Mapping[str, np.ndarray]], nulls: Mapping[str, np.ndarray]
) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    for noise, by_map in spectra.items():
        for split, data in nulls.items():
            for k, pair in enumerate(SPECTRA):
                yield (noise, split, pair), data[k], by_map[f"{split}_null"][:, k]
