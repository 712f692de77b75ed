"""A rough zodiacal light, with which the checks look for the real one without zodipy.

It is the smooth cloud of Kelsall et al. 1998 (ApJ 508, 44), about the Sun, in the microwaves.
"""

from functools import cache

import numpy as np

from polkapix.model.templates.zodiacal import Zodiacal
from polkapix.sphere.zodiacal import table_nodes

_NODES, _STEPS, _FARTHEST_AU = (8, 16, 21), 12, 4.0
_TILT, _ASCENDING_NODE = np.radians([2.03, 77.7])
# The density falls as one power of the distance from the Sun, and the temperature as another.
_POWER = 1.34 + 0.467
_FLATTENING, _SHAPE, _CORE = 4.14, 0.942, 0.189
SETTINGS = {"kind": "smooth cloud", "components": ["cloud"], "observer": "velocity"}


class SmoothCloud(Zodiacal, kind="smooth cloud"):
    def table(self) -> np.ndarray:
        return _table()


@cache
def _table() -> np.ndarray:
    _, observer, sight = table_nodes(*_NODES)
    roots = (np.arange(_STEPS) + 0.5) / _STEPS
    place = observer[:, None, None] + (_FARTHEST_AU * roots**2)[:, None] * sight[:, :, None]
    radius = np.maximum(np.linalg.norm(place, axis=-1), 0.1)
    lean = np.sin(_TILT) * np.array([np.sin(_ASCENDING_NODE), -np.cos(_ASCENDING_NODE)])
    height = np.abs(place @ np.append(lean, np.cos(_TILT))) / radius
    rounded = np.where(height < _CORE, height**2 / (2 * _CORE), height - _CORE / 2)
    light = (radius**-_POWER * np.exp(-_FLATTENING * rounded**_SHAPE) @ roots).reshape(*_NODES, 1)
    return (light / light[:, :, [0, -1]].mean()).astype(np.float32)
