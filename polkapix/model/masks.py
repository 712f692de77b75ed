"""Which pixels a stage keeps."""

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.sphere.resample import gradient_size, nside_of, resampled

KEEP_ABOVE = 0.5


def kept_pixels(mask: np.ndarray, nside: int) -> np.ndarray:
    """From a NESTED mask at any nside, whose values run from 0 (leave out) to 1 (keep)."""
    values = np.asarray(mask, float)
    nside_of(values, "a mask")
    values = np.where(np.isfinite(values) & (values > -1e30), values, 0)
    if values.min() < -0.1 or values.max() > 1.1:
        raise PolkapixError(
            f"a mask must run from 0 to 1, but this one runs from {values.min():.3g} to "
            f"{values.max():.3g}: is it a sky map, or the wrong column?"
        )
    kept = resampled(values, nside) > KEEP_ABOVE
    if not kept.any():
        raise PolkapixError(f"the mask keeps no pixel at nside {nside}: 1 keeps, and 0 leaves out")
    return kept


def ranked_mask(iqu: np.ndarray, rank_by: str, masked_fraction: float, nside: int) -> np.ndarray:
    """Leave out the given fraction of the sky where a NESTED template is highest.

    A pixel of which the template knows no part is left out too.
    """
    coarse = min(nside, nside_of(iqu, "a mask's template"))
    known = resampled(np.isfinite(iqu), coarse)
    template = resampled(np.nan_to_num(iqu), coarse) / np.where(known > 0, known, np.nan)
    if rank_by == "intensity":
        score = template[0]
    elif rank_by == "gradient":
        score = gradient_size(template[0])
    else:
        score = np.hypot(template[1], template[2])
    if not (seen := np.isfinite(score)).any() or np.ptp(score[seen]) == 0:
        raise PolkapixError(
            f"the sky has no {rank_by} to rank pixels by: rank by something else, or name a "
            "template in the mask"
        )
    order = np.argsort(np.where(seen, -score, np.inf), kind="stable")
    kept = seen.copy()
    kept[order[: round(masked_fraction * seen.sum())]] = False
    return resampled(kept.astype(float), nside) > KEEP_ABOVE
