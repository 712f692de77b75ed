"""Gains, offsets and their covariances, as users get them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from polkapix.fit.diagnostics import Diagnostics
from polkapix.fit.iteration import Solution
from polkapix.formats.csv_files import write_csv
from polkapix.formats.fits_files import create_fits, version_cards
from polkapix.formats.map_files import Cards, header, healpix_cards, write_healpix
from polkapix.model.gains import Gains
from polkapix.products.covariance import MapCovariance, OffsetCovariance
from polkapix.products.maps import UNSEEN

# A FITS table has at most 999 columns.
_DETECTORS_PER_FILE = 400
_COUNTS = ("hits", "flagged", "not_finite", "spikes")


def write_solution(folder: Path, solution: Solution, diagnostics: Diagnostics) -> None:
    gains, ring_list, offsets = solution.gains, solution.ring_list, solution.offsets
    labels = gain_labels(gains)
    numbers = gains.value.flat, gains.error.flat, diagnostics.correlated_error.flat
    write_csv(
        folder / "gains.csv",
        [*labels, "gain", "error", "error_correlated"],
        zip(*labels.values(), *numbers, strict=True),
    )
    history = solution.gain_history.reshape(len(solution.gain_history), -1)
    changes = np.abs(history[1:] / history[:-1] - 1)
    write_csv(
        folder / "convergence.csv",
        ["iteration", "detector", "gain", "change", "first_ring", "last_ring"],
        (
            (i + 1, name, history[i + 1, k], changes[i, k], first, last)
            for i in range(solution.iterations)
            for k, (name, first, last) in enumerate(zip(*labels.values(), strict=True))
        ),
    )
    write_csv(
        folder / "detectors.csv",
        ["detector", "sigma", "first_gain", "spin_noise_ratio", *_COUNTS],
        zip(
            gains.names,
            gains.sigma,
            np.fmax.reduce(solution.gain_history[0], axis=1),
            diagnostics.spin_noise_ratio,
            *(ring_list.by_detector(ring_list.table[count]).astype(np.int64) for count in _COUNTS),
            strict=True,
        ),
    )
    columns = {
        "DETECTOR": np.array(ring_list.names)[ring_list.detector],
        "RING": ring_list.ring,
        "OFFSET": offsets.value,
        "GROUP": offsets.group,
        "HITS": ring_list.table["hits"],
        "CHI2": diagnostics.chi_square,
        "OUTLIER": diagnostics.outlier,
        "SPIKES": ring_list.table["spikes"],
        "NOISE": relative_noise(gains),
        "STUCK": ring_list.table["frozen"],
        "JUMPS": ring_list.table["jumps"],
    }
    with create_fits(folder / "offsets.fits") as fits:
        fits.write(None, header=version_cards())
        units = ["K_CMB" if name == "OFFSET" else "" for name in columns]
        fits.write(columns, units=units, extname="OFFSETS", header=version_cards())
    if gains.covariance is not None:
        _write_matrix(folder / "gain_covariance.fits", gains.covariance, labels, {})
    if solution.templates:
        _write_templates(folder, solution)


def relative_noise(gains: Gains) -> np.ndarray:
    """By ring: the white noise that it is weighted by, over its detector's σ."""
    return (
        np.ones(gains.step.size) if gains.variances is None else np.sqrt(gains.variances.relative)
    )


def _write_templates(folder: Path, solution: Solution) -> None:
    names, fitted = solution.gains.names, solution.templates.values()
    rows = [
        (each.name, names[d], each.amplitude[d, k], each.error[d, k], *part)
        for each in fitted
        for d in range(len(names))
        for k, part in enumerate(zip(each.template.parts, each.template.part_names, strict=True))
    ]
    columns = ["template", "detector", "amplitude", "error", "time_constant_s", "part"]
    write_csv(folder / "templates.csv", columns, rows)
    if solution.covariance is not None:
        gains = gain_labels(solution.gains)
        free = [row for row in rows if solution.templates[row[0]].is_free]
        labels = {
            "term": ["gain"] * gains["detector"].size + [row[0] for row in free],
            "detector": [*gains["detector"], *(row[1] for row in free)],
            "first_ring": [*gains["first_ring"], *[gains["first_ring"].min()] * len(free)],
            "last_ring": [*gains["last_ring"], *[gains["last_ring"].max()] * len(free)],
            "time_constant_s": [np.nan] * gains["detector"].size + [row[4] for row in free],
            "part": [""] * gains["detector"].size + [row[5] for row in free],
        }
        arrays = {name: np.array(column) for name, column in labels.items()}
        own = slice(len(labels["term"]))
        _write_matrix(
            folder / "template_covariance.fits", solution.covariance[own, own], arrays, {}
        )


def gain_labels(gains: Gains) -> dict[str, np.ndarray]:
    return {
        "detector": np.repeat(gains.names, gains.value.shape[1]),
        "first_ring": gains.first_ring.ravel(),
        "last_ring": gains.last_ring.ravel(),
    }


def write_pixel_gains(
    path: Path, maps: np.ndarray, names: tuple[str, ...], nside: int, frame: str
) -> None:
    """`maps` is (detectors, 2, npix). Columns go by number, as FITS restricts their names."""
    for first in range(0, len(names), _DETECTORS_PER_FILE):
        columns, cards = {}, {}
        for d in range(first, min(first + _DETECTORS_PER_FILE, len(names))):
            gain, weight = maps[d]
            columns[f"GAIN_{d + 1}"] = np.where(np.isnan(gain), UNSEEN, gain), "f4", ""
            columns[f"WEIGHT_{d + 1}"] = weight, "f4", ""
            cards[f"DET{d + 1}"] = names[d], ""
        file = path.with_stem(f"{path.stem}_{first + 1}") if first else path
        write_healpix(file, nside, frame, columns, cards)


def write_offset_covariance(path: Path, covariance: OffsetCovariance) -> None:
    labels = {
        "detector": np.array(covariance.names)[covariance.detector],
        "first_ring": covariance.first_ring,
        "last_ring": covariance.last_ring,
    }
    _write_matrix(path, covariance.matrix, labels, {"BUNIT": ("K_CMB^2", "")})


def write_map_covariance(path: Path, covariance: MapCovariance, convention: str) -> None:
    sign = np.where((covariance.stokes == 2) & (convention == "iau"), -1.0, 1.0)
    labels = {"stokes": np.array(list("IQU"))[covariance.stokes], "pixel": covariance.pixel}
    cards = healpix_cards(covariance.nside, covariance.frame)
    cards |= {"POLCCONV": (convention.upper(), ""), "BUNIT": ("K_CMB^2", "")}
    _write_matrix(path, covariance.matrix * sign * sign[:, None], labels, cards)


def _write_matrix(
    path: Path, matrix: np.ndarray, rows: Mapping[str, np.ndarray], cards: Cards
) -> None:
    """The matrix as the primary image, then a table that says what each of its rows is."""
    with create_fits(path) as fits:
        fits.write(matrix, header=header(cards))
        table = {name.upper(): column for name, column in rows.items()}
        fits.write(table, extname="ROWS", header=version_cards())
