"""What each template takes out of the map."""

from dataclasses import replace

import numpy as np

from polkapix.fit.iteration import Solution
from polkapix.model.current_sky import current_sky
from polkapix.model.terms import NO_DIPOLE, Model
from polkapix.operators.sky_model import SkyModel
from polkapix.sphere.resample import resampled

_SHOWN_NSIDE = 128


def removed_maps(sky: SkyModel, solution: Solution) -> dict[str, np.ndarray]:
    """By template: its fitted term, binned into I, Q and U with no mask; NaN where unseen."""
    entries, gains, maps = sky.entries, solution.gains, {}
    weight = gains.weight(entries.nside) * np.isfinite(solution.offsets.value)
    # With no gain, the model leaves nothing of the signal but the term's negative.
    silent = replace(gains, value=np.full(gains.value.shape, np.nan))
    for fitted in (f for f in solution.fitted_templates if not f.template.is_sky):
        alone = replace(solution.instrument, gains=silent, templates=(fitted,))
        values = Model(entries.ring_list, alone, dipole=NO_DIPOLE).remainder(entries)
        iqu = -current_sky(entries.pixel_moments(weight, values), sky.qu_nside, smooth_nside=1).iqu
        seen = np.full(iqu.shape[1], np.nan)
        seen[entries.all_pixels] = 1
        maps[fitted.name] = resampled(iqu * seen, min(entries.nside, _SHOWN_NSIDE))
    return maps
