"""The reference scripts' data as plain arrays, and how much noise a map of them is left with."""

import importlib
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import healpy
import numpy as np

from benchmarks.harness import peer_python, result, start

SEEDS = (1, 2, 3)
BANDS = ((2, 19), (20, 60))
POWER_HEADER = [f"power, ℓ {low} to {high}" for low, high in BANDS]
_WORKERS = {"polkapix": "polkapix_prior", "pysanepic": "sanepic_map", "toast": "toast_prior"}
_PACKAGES = {"pysanepic", "toast"}


def scripts_folder() -> Path:
    if not (data := os.environ.get("POLKAPIX_TEST_DATA")):
        sys.exit("this benchmark needs the reference data: name them in POLKAPIX_TEST_DATA")
    return Path(data).resolve().parent


def flight_script() -> ModuleType:
    sys.path.append(str(scripts_folder()))
    return importlib.import_module("flight")


@dataclass(frozen=True)
class Problem:
    """Arrays in a file, the facts that every program is told, and the truth. Maps are NESTED.

    variance: of I, Q and U in a map that is binned sample by sample, with white noise alone.
    kept: the pixels on which maps are judged.
    """

    file: Path
    facts: dict[str, Any]
    sky: np.ndarray
    variance: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(
        cls,
        file: Path,
        arrays: dict[str, np.ndarray],
        facts: dict[str, Any],
        sky: np.ndarray,
        kept: np.ndarray | None = None,
    ) -> "Problem":
        """`sky` and `kept` come in RING order."""
        nside = healpy.get_nside(sky)
        np.savez(file, nside=np.array(nside), **arrays)
        variance = _binned_variance(arrays, nside, facts["efficiency"], facts["sigma"])
        seen = np.isfinite(variance).all(axis=0)
        kept = seen if kept is None else seen & healpy.reorder(kept * 1.0, r2n=True).astype(bool)
        return cls(file, facts, healpy.reorder(sky, r2n=True), variance, kept)

    def solve(self, program: str, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """The map, and the worker's report."""
        python = peer_python(program) if program in _PACKAGES else sys.executable
        out, told = self.file.with_suffix(".npy"), json.dumps(self.facts | options)
        report = result(start(_WORKERS[program], self.file, out, told, python=python))
        if not report.get("converged", True):
            sys.exit(f"{program} did not converge")
        return np.load(out), report | {"seconds": float(np.median(report["seconds"]))}

    def power(self, iqu: np.ndarray) -> np.ndarray:
        """Of map − sky over the white level, in each band, as a mean of TT, EE and BB."""
        miss = healpy.reorder(self._less_monopole(iqu - self.sky), n2r=True)
        white = self.variance[:, self.kept].mean(axis=1) * healpy.nside2pixarea(
            healpy.get_nside(miss)
        )
        spectra = healpy.anafast(miss, lmax=BANDS[-1][1])[:3] / (white[:, None] * self.kept.mean())
        return np.array([spectra[:, low : high + 1].mean() for low, high in BANDS])

    def require_same(self, name: str, iqu: np.ndarray, other: np.ndarray) -> float:
        """The share of the better map's noise that the other holds too.

        Any unbiased map of the same samples holds all the noise of the best one.
        """
        first, second = (self._less_monopole(each - self.sky) for each in (iqu, other))
        shared = (first * second).sum(1) / np.minimum((first**2).sum(1), (second**2).sum(1))
        if not shared.min() > 0.6:
            sys.exit(f"{name} solved another problem: the maps share only {shared} of their noise")
        return float(shared.min())

    def _less_monopole(self, miss: np.ndarray) -> np.ndarray:
        if (unsolved := ~np.isfinite(miss).all(axis=0) & self.kept).mean() > 1e-3:
            sys.exit(f"a map lacks {unsolved.sum()} pixels")
        known = self.kept & ~unsolved
        return np.where(known, miss - [[miss[0, known].mean()], [0], [0]], 0)


def _binned_variance(
    arrays: dict[str, np.ndarray], nside: int, efficiency: list[float], sigma: list[float]
) -> np.ndarray:
    matrix = np.zeros((12 * nside**2, 3, 3))
    for d, (own, noise) in enumerate(zip(efficiency, sigma, strict=True)):
        pixel = healpy.ang2pix(nside, arrays["theta"][d], arrays["phi"][d], nest=True)
        twice = 2 * arrays["psi"][d]
        response = [np.ones(twice.size), own * np.cos(twice), own * np.sin(twice)]
        for a, b in np.ndindex(3, 3):
            matrix[:, a, b] += np.bincount(pixel, response[a] * response[b], len(matrix)) / noise**2
    variance, solvable = np.full((3, len(matrix)), np.nan), np.linalg.cond(matrix) < 1e3
    variance[:, solvable] = np.einsum("pii->ip", np.linalg.inv(matrix[solvable]))
    return variance
