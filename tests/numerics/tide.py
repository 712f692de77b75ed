"""A kind of template that polkapix does not have. Importing this file is all that it takes."""

import numpy as np

from polkapix.model.templates.base import Template


class Tide(Template, kind="tide"):
    """A pattern on the sky that waxes and wanes from ring to ring."""

    def columns(self, ring_list, sky, learnt):
        by_ring = 1e-5 * np.cos(ring_list.ring)

        def column(view):
            height = np.repeat(view.centres[2], np.diff(view.pixel_runs[1]))
            return [(by_ring[view.ring_row] * height**2).astype(np.float32)]

        return column
