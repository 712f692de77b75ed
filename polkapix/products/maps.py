"""Projection of calibrated, destriped rings on the sky (the paper's section 4.4)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.iteration import Solution
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, load, store
from polkapix.kernels.threads import over_ranges
from polkapix.model.entry_table import with_values
from polkapix.model.stokes import inverse_2x2, well_conditioned
from polkapix.model.terms import Model, Subtraction
from polkapix.model.views import RingView
from polkapix.operators.coadd import SUMS, Pointing, coadd
from polkapix.operators.shares import OWN, own_baselines
from polkapix.operators.sky_model import aligned_zeros
from polkapix.progress import progress
from polkapix.rings.degrade import degrade
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingList, RingSet
from polkapix.sphere.pixels import pixel_count
from polkapix.sphere.resample import nside_of

UNSEEN = -1.6375e30
_PIXELS_AT_ONCE = 128
# Some rings, their weights per sample, and values for their entries.
Part = tuple[Rings, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class SkyMap:
    """NESTED maps in the COSMO convention, UNSEEN where unsolved.

    iqu: (3, npix), in K_CMB.
    covariance: (6, npix), in K²: II, IQ, IU, QQ, QU and UU under white noise.
    solar_dipole: whether it was left in (`keep`) or not (`remove`).
    """

    nside: int
    frame: str
    iqu: np.ndarray = field(repr=False)
    hits: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)
    solar_dipole: str = "remove"

    @property
    def solved(self) -> np.ndarray:
        """(3, npix)"""
        return self.iqu != UNSEEN

    @property
    def variance(self) -> np.ndarray:
        return self.covariance[[0, 3, 5]]


def project_rings(
    rings: RingSet,
    solution: Solution,
    nside: int,
    keep_solar_dipole: bool = False,
    polarization: bool = True,
) -> SkyMap:
    """Rings with no offset or no gain are left out."""
    row, gains = _rows_in(solution.ring_list, rings.ring_list), solution.gains
    weight = (gains.weight(nside) * np.isfinite(solution.offsets.value))[row]
    shift = solution.offsets.value.copy()
    shift[row] -= rings.ring_list.table["level"] * gains.inverse[row]
    dipole = float(not keep_solar_dipole), 1.0, 0.0
    within = solution.offsets.within
    start = own_baselines(solution.ring_list).start if solution.ring_list.baseline_s else 0
    instrument = solution.instrument.for_map(nside)
    model = Model(solution.ring_list, instrument, shift, within, dipole, start)
    # Terms that vary along a ring are taken out at no coarser an nside than they were fitted at.
    fine = min(max(nside, solution.terms_nside), rings.nside)
    subtraction, npix = Subtraction(model, fine), pixel_count(nside)

    def parts() -> Iterator[Part]:
        for first, block in progress(rings.degraded(fine).blocks(), "projection"):
            own = slice(first, first + len(block))
            yield block, weight[own], _remainder(subtraction, block, row[own])

    sums = _coadded(parts(), nside, np.zeros((npix, SUMS)))
    iqu, covariance = np.empty((3, npix)), np.empty((6, npix))
    over_ranges(partial(_solve, sums, polarization and rings.polarized, iqu, covariance), npix)
    hits, solar = sums[:, 9].astype(np.int64), "keep" if keep_solar_dipole else "remove"
    return SkyMap(nside, rings.frame, iqu, hits, covariance, solar)


def add_projection(parts: Iterable[Part], covariance: np.ndarray, maps: np.ndarray) -> None:
    """Add the maps of LANES sets of values to `maps`, which is (LANES, 3, npix).

    `covariance` is that of a `SkyMap` with the same weights. Unsolved pixels get nothing.
    """
    npix = maps.shape[-1]
    sums = _coadded(parts, nside_of(covariance), aligned_zeros((3 * npix, LANES)))
    over_ranges(partial(_add_maps, covariance, sums, maps), npix)


def _coadded(parts: Iterable[Part], nside: int, sums: np.ndarray) -> np.ndarray:
    for block, weight, values in parts:
        if block.nside > nside:
            block, values = with_values(partial(degrade, nside=nside), block, values)
        over_ranges(partial(coadd, Pointing.of(block), weight, values, sums), pixel_count(nside))
    return OWN.summed(sums)


def _remainder(subtraction: Subtraction, block: Rings, rows: np.ndarray) -> np.ndarray:
    values = np.empty(block.bounds[-1])

    def subtract(first: int, last: int) -> None:
        view = RingView(block.part(first, last), rows[first:last])
        subtraction(view, values[block.bounds[first] : block.bounds[last]])

    over_ranges(subtract, len(block))
    return values


def require_solved(sky: SkyMap) -> SkyMap:
    if not sky.solved.any():
        raise PolkapixError(
            f"no pixel at nside {sky.nside} is seen at enough angles to separate I, Q and U: lower "
            "maps.nside, add detectors, or set maps.polarization: false"
        )
    return sky


def _rows_in(solved: RingList, wanted: RingList) -> np.ndarray:
    """Where each wanted ring is among the solved ones."""
    if solved.baseline_s != wanted.baseline_s:
        raise PolkapixError(
            "the solution is of rings with another baseline_s: solve on these rings"
        )
    rows = []
    for d, name in enumerate(wanted.names):
        own = solved.of(solved.names.index(name)) if name in solved.names else slice(0, 0)
        numbers = wanted.ring[wanted.of(d)]
        if not (known := np.isin(numbers, solved.ring[own])).all():
            raise PolkapixError(
                f"the solution has no ring {numbers[~known][0]} of {name}: solve on these rings"
            )
        rows.append(own.start + np.searchsorted(solved.ring[own], numbers))
    row = np.concatenate(rows)
    read, held = row[OWN.rows(wanted)], OWN.rows(solved)
    if solved.baseline_s and (
        any((solved.table[end][row] != wanted.table[end]).any() for end in ("start", "stop"))
        or not held.start <= read.min() <= read.max() < held.stop
    ):
        raise PolkapixError("the solution's baselines cover other times: solve on these rings")
    return row


@kernel
def _solve(
    sums: np.ndarray, polarized: bool, iqu: np.ndarray, covariance: np.ndarray, low: int, high: int
) -> None:
    for p in range(low, high):
        stokes = UNSEEN, UNSEEN, UNSEEN
        block = UNSEEN, UNSEEN, UNSEEN, UNSEEN, UNSEEN, UNSEEN
        if sums[p, 0] > 0:
            s = 1 / sums[p, 0]
            q, u, y = s * sums[p, 1], s * sums[p, 2], s * sums[p, 6]
            qq, qu, uu = s * sums[p, 3] - q * q, s * sums[p, 4] - q * u, s * sums[p, 5] - u * u
            if not polarized:
                stokes = y, UNSEEN, UNSEEN
                block = s, UNSEEN, UNSEEN, UNSEEN, UNSEEN, UNSEEN
            elif well_conditioned(q, u, qq, qu, uu):
                qq, qu, uu = inverse_2x2(qq, qu, uu)
                qy, uy = s * sums[p, 7] - q * y, s * sums[p, 8] - u * y
                sky_q, sky_u = qq * qy + qu * uy, qu * qy + uu * uy
                stokes = y - q * sky_q - u * sky_u, sky_q, sky_u
                iq, iu = -(qq * q + qu * u), -(qu * q + uu * u)
                block = s * (1 - q * iq - u * iu), s * iq, s * iu, s * qq, s * qu, s * uu
        for k in range(3):
            iqu[k, p] = stokes[k]
        for k in range(6):
            covariance[k, p] = block[k]


@kernel
def _add_maps(
    covariance: np.ndarray, sums: np.ndarray, maps: np.ndarray, low: int, high: int
) -> None:
    known, solved = np.empty(6), np.empty((3 * _PIXELS_AT_ONCE, LANES))
    for first in range(low, high, _PIXELS_AT_ONCE):
        count = min(_PIXELS_AT_ONCE, high - first)
        for p in range(count):
            for k in range(6):
                known[k] = covariance[k, first + p] if covariance[k, first + p] > -1e30 else 0.0
            row = 3 * (first + p)
            i, q, u = load(sums, row), load(sums, row + 1), load(sums, row + 2)
            store(solved, 3 * p, known[0] * i + known[1] * q + known[2] * u)
            store(solved, 3 * p + 1, known[1] * i + known[3] * q + known[4] * u)
            store(solved, 3 * p + 2, known[2] * i + known[4] * q + known[5] * u)
        for lane in range(LANES):
            for k in range(3):
                for p in range(count):
                    maps[lane, k, first + p] += solved[3 * p + k, lane]
