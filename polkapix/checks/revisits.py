"""How much of the orbital dipole can calibrate, judged from glimpses of the pointing alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

GLIMPSES, POINTS = 192, 256
# Larger pixels pool more times, so they can only raise the share. Finer ones need more glimpses.
_FINEST_NSIDE = 16


class Glimpse(NamedTuple):
    """About one turn of the scan: its (n, 3) directions, and the velocity in the same axes."""

    sight: np.ndarray
    km_s: np.ndarray


def separable_share(glimpses: Iterable[Glimpse], nside: int) -> float | None:
    """Of the orbital dipole's power, what differs between visits to a pixel. It errs high.

    None if no pixel is seen twice, or the velocity is 0.
    """
    import healpy

    nside = min(nside, _FINEST_NSIDE)
    sums = np.zeros((4, 12 * nside**2))
    for sight, km_s in glimpses:
        pixel, count = np.unique(healpy.vec2pix(nside, *sight.T), return_counts=True)
        dipole = km_s @ healpy.pix2vec(nside, pixel)
        sums[:, pixel] += np.ones(pixel.size), count, count * dipole, count * dipole**2
    visits, hits, first, second = sums[:, sums[0] > 1]
    if not second.any():
        return None
    return float((second - first**2 / hits) @ (visits / (visits - 1)) / second.sum())
