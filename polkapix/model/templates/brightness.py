"""The map itself as a template, with which the checks try a bandpass mismatch."""

import numpy as np

from polkapix.model.templates.base import Columns, Template
from polkapix.rings.ringset import RingList
from polkapix.sphere.resample import nside_of


class Brightness(Template, kind="brightness"):
    sums_to_zero = uses_sky = True

    def columns(self, ring_list: RingList, sky: np.ndarray, learnt: None) -> Columns:
        """Only the brightest tenth of the sky, where the Galaxy outshines the CMB."""
        faint = np.quantile(sky[0, :: 1 + nside_of(sky) ** 2 // 1000], 0.9)
        bright = (sky - np.array([[faint], [0], [0]], np.float32)) * (sky[0] > faint)
        return lambda view: [view.seen(bright)]
