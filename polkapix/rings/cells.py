"""Entries that keep polarization's whole weight, however the angle turns.

A cell is what one pixel gets of one ring, or of one short baseline. Its mean is all that a map
needs if the angle is steady. Otherwise the map also needs the cell's slopes against cos 2ψ and
sin 2ψ. So the cell becomes up to three entries, whose angles have the mean and covariance of its
samples', and whose values lie on the plane that fits theirs. These have independent white noise,
as samples do, and nothing downstream need know.

A baseline's level sees only a cell's mean. So the cells of one ring and pixel pool their scatter
and slopes, and one of them, the host, carries those of all.
"""

from dataclasses import replace

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.rings.condense import Cells, regroup
from polkapix.rings.places import packed, unpacked
from polkapix.rings.rings import Entries, Rings, narrowed, repeats_circle

# The share of its weight in Q and U that a ring may lose to plain means. A circle loses up to
# this much more, over the nside, where it passes the poles of the frame.
_TOLERATED, _AT_POLES = 0.01, 0.25
# A cell's angles need another entry for each direction in which they have this variance.
_LEAST_SPREAD = 0.005
# A spread under this means nothing even to a pixel at the limit of the condition number.
_NO_SPREAD = 1e-6
_LOSS_UNIT = 1 << 14


def cells_of(rings: Rings) -> Cells:
    """The values are the signal, the dipole's three terms if there is one, and the columns."""
    assert not rings.subpixel, "packed places cannot be averaged"
    pixel, hits, signal, cos, sin, *dipole = rings.entries
    others = [*(dipole if rings.has_dipole else ()), *rings.columns.values()]
    values = np.array([signal, *others], np.float32) if others else signal[None]
    segment = np.empty(0) if rings.segment is None else rings.segment
    hits, segment = (each.astype(np.uint32, copy=False) for each in (hits, segment))
    return Cells(pixel, hits, cos, sin, segment, values)


def empty_cells(size: int, like: Rings) -> Cells:
    kinds = np.int32, np.uint32, np.float32, np.float32
    pixel, hits, cos, sin = (np.empty(size, kind) for kind in kinds)
    values = np.empty((1 + 3 * like.has_dipole + len(like.columns), size), np.float32)
    return Cells(pixel, hits, cos, sin, np.empty(size if like.baseline_s else 0, np.uint32), values)


def turning(means: Rings) -> np.ndarray:
    """Which rings lose too much polarization if these plain means are their entries."""
    entries = means.entries
    lost = _lost_weight(entries.hits, entries.cos, entries.sin, means.bounds)
    if not (chosen := lost > _TOLERATED).any():
        return chosen
    return lost > _TOLERATED + _AT_POLES / means.nside * repeats_circle(means.table)


def regrouped(rings: Rings, shift: int = 0, split: np.ndarray | None = None) -> Rings:
    """The fewest entries for each cell, in the pixels `pixel >> shift`.

    With no shift, a pixel's entries may lie anywhere in their ring, but must be in time order.
    split: the rings that may have several entries in a cell; all if left out.
    """
    least = None if split is None else np.where(split, _LEAST_SPREAD, np.inf)
    return condensed(cells_of(rings), rings, shift, least)


def without_baselines(rings: Rings) -> Rings:
    """All that these rings say of the sky and of one offset each."""
    plain = replace(unpacked(rings), baseline_s=0.0, segment=None)
    return packed(condensed(cells_of(plain), plain, 0, _NO_SPREAD))


def condensed(
    cells: Cells, rings: Rings, shift: int = 0, least: float | np.ndarray | None = None
) -> Rings:
    """The rings, whose bounds are those of the cells, with the entries that `regrouped` states."""
    made, bounds = empty_cells(rings.bounds[-1], rings), np.zeros(len(rings) + 1, np.int64)
    least = np.full(len(rings), _LEAST_SPREAD if least is None else least)
    regroup(cells, rings.bounds, shift, least, made, bounds)
    used, kind = slice(bounds[-1]), rings.entries.coupling.dtype
    signal, *columns = (values[used].copy() for values in made.values)
    if rings.has_dipole:
        solar, moving, coupling, *columns = columns
        largest = np.float32(0.9999) * np.iinfo(kind).max
        dipole = solar, moving, np.rint(coupling).clip(-largest, largest).astype(kind)
    else:
        dipole = Entries.no_dipole(bounds[-1])
    pixel, cos, sin = (each[used].copy() for each in (made.pixel, made.cos, made.sin))
    hits = narrowed(made.hits[used]) if rings.baseline_s else made.hits[used].copy()
    return replace(
        rings,
        nside=rings.nside >> shift // 2,
        bounds=bounds,
        entries=Entries(pixel, hits, signal, cos, sin, *dipole),
        segment=narrowed(made.segment[used]) if rings.baseline_s else None,
        columns=dict(zip(rings.columns, columns, strict=True)),
    )


@kernel
def _lost_weight(
    hits: np.ndarray, cos: np.ndarray, sin: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    shares = np.zeros(bounds.size - 1)
    for r in range(shares.size):
        total = lost = np.int64(0)  # As integers, the sums vectorize.
        for i in range(np.uintp(bounds[r]), np.uintp(bounds[r + 1])):
            missing = np.float32(1) - cos[i] * cos[i] - sin[i] * sin[i]
            total += np.int64(hits[i])
            lost += np.int64(hits[i]) * np.int32(missing * np.float32(_LOSS_UNIT))
        shares[r] = lost / (_LOSS_UNIT * max(int(total), 1))
    return shares
