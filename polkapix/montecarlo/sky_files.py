"""The tables of what a campaign varies: the transfer function, the leaks, faults and budget."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.formats.csv_files import write_csv
from polkapix.montecarlo.budget import BudgetShare
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.summary import mean_and_error, ratio_of_means
from polkapix.montecarlo.transfer import LEAK_SOURCES
from polkapix.products.spectra import SPECTRA


def write_transfer(folder: Path, realizations: Sequence[Realization], estimator: Estimator) -> None:
    given, cross = np.array([r.cmb_spectra for r in realizations]).swapaxes(0, 1)
    transfer, error = ratio_of_means(cross, given)
    rows = (
        (name, *row)
        for k, name in enumerate(SPECTRA[:3])
        for row in _by_multipole(estimator, transfer[k], error[k])
    )
    write_csv(folder / "transfer.csv", ["spectrum", "ell", "transfer", "error"], rows)

    leaks, table = np.array([r.leaks for r in realizations]).swapaxes(0, 1), []
    for name, leak, k in zip(("all", *LEAK_SOURCES), leaks, (2, 0, 1), strict=True):
        if (known := np.isfinite(leak).any(axis=1)).any():
            fraction = ratio_of_means(leak[known], given[known, k])[0]
            own = _by_multipole(estimator, *mean_and_error(leak[known]), fraction)
            table += [(name, *row, known.sum()) for row in own]
    columns = ["source", "ell", "BB", "error", "fraction", "realizations"]
    write_csv(folder / "leak.csv", columns, table)


def write_faults(path: Path, realizations: Sequence[Realization]) -> None:
    rows = (
        (r.index, fault.settings["label"], r.gains.names[d], fault.template.part_names[k], value)
        for r in realizations
        for fault in r.faults
        for (d, k), value in np.ndenumerate(fault.amplitude)
    )
    write_csv(path, ["realization", "fault", "detector", "part", "amplitude"], rows)


def write_budget(
    path: Path, shares: Mapping[str, Sequence[BudgetShare]], estimator: Estimator
) -> None:
    """A case that some realization refused is left out."""
    table = []
    for name, own in shares.items():
        for case in ("unfitted", "fitted"):
            spectra = [getattr(share, case) for share in own]
            if all(each is not None for each in spectra):
                rows = _by_multipole(estimator, *np.concatenate(mean_and_error(np.array(spectra))))
                table += [(name, "" if name == "noise" else case, *row) for row in rows]
    columns = [f"{pair}_{what}" for what in ("mean", "error") for pair in SPECTRA]
    write_csv(path, ["source", "case", "ell", *columns], table)


def write_bands(path: Path, estimator: Estimator) -> None:
    edges = np.array(estimator.edges)
    method = "namaster" if estimator.decoupled else "sky_fraction"
    rows = zip(estimator.multipoles(edges.size - 1), edges[:-1], edges[1:] - 1, strict=True)
    write_csv(path, ["ell", "first_ell", "last_ell", "method"], ((*row, method) for row in rows))


def _by_multipole(estimator: Estimator, *columns: np.ndarray) -> Iterator[Any]:
    rows = zip(estimator.multipoles(columns[0].size), *columns, strict=True)
    return (row for row in rows if row[0] >= 2)
