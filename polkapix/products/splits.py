"""Parts of the data that see the same sky with independent noise, and their null maps."""

from collections.abc import Mapping, Sequence

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.rings.ringset import RingList

SURVEY_S = 365.25 / 2 * 86400


def split_rings(
    ring_list: RingList, kind: str, sets: Mapping[str, Sequence[str]] | None = None
) -> dict[str, np.ndarray]:
    """Each part's name and baselines. The null map is of the first two."""
    rank, seen = ring_list.rank, ring_list.table["hits"] > 0
    if kind == "half_mission":
        late = rank >= ring_list.ring_numbers.size // 2
        parts = {"1": ~late, "2": late}
    elif kind == "odd_even":
        # By their order, since numbers may skip.
        parts = {"odd": rank % 2 == 1, "even": rank % 2 == 0}
    elif kind == "survey":
        survey = (ring_list.table["start"] - ring_list.table["start"].min()) // SURVEY_S
        parts = {str(int(k) + 1): survey == k for k in np.unique(survey[seen])}
    else:
        name = np.array(ring_list.names)[ring_list.detector]
        parts = {label: np.isin(name, members) for label, members in (sets or {}).items()}
    if len(parts) < 2 or not all((chosen & seen).any() for chosen in parts.values()):
        raise PolkapixError(
            f"maps.splits: the data do not fill two parts of {kind}, and each needs usable samples "
            "(a survey lasts six months): leave this split out"
        )
    return parts


def null_map(first: SkyMap, second: SkyMap) -> SkyMap:
    """Half the difference, less its arbitrary mean intensity."""
    both = first.solved & second.solved
    iqu = np.where(both, (first.iqu - second.iqu) / 2, UNSEEN)
    covariance = (first.covariance + second.covariance) / 4
    covariance[~both[[0, 1, 2, 1, 2, 2]]] = UNSEEN
    if both[0].any():
        iqu[0, both[0]] -= np.average(iqu[0, both[0]], weights=1 / covariance[0, both[0]])
    return SkyMap(first.nside, first.frame, iqu, first.hits + second.hits, covariance)


def chi_square_per_pixel(sky: SkyMap) -> list[float]:
    """Of I, Q and U, for a map that should hold noise alone; NaN for one that is unsolved."""
    return [
        float(np.mean(values[solved] ** 2 / variance[solved])) if solved.any() else np.nan
        for values, variance, solved in zip(sky.iqu, sky.variance, sky.solved, strict=True)
    ]
