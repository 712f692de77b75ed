"""From attitude quaternions (x, y, z, w) to where a detector looks."""

import numpy as np

from polkapix.kernels.compiled import kernel

# Below this angle between two quaternions, a straight line follows the arc to rounding.
_STRAIGHT_RAD = 1e-6


def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rotations `second` and then `first`. Each is (n, 4), (1, 4) or (4,)."""
    (x, y, z, w), (i, j, k, s) = np.transpose(first), np.transpose(second)
    return np.column_stack(
        [
            w * i + x * s + y * k - z * j,
            w * j - x * k + y * s + z * i,
            w * k + x * j - y * i + z * s,
            w * s - x * i - y * j - z * k,
        ]
    )


@kernel
def slerp(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Along the shorter arcs between unit `nodes`, at `places` that count nodes from 0."""
    out = np.empty((places.size, 4))
    current, arc, sign = -1, 0.0, 1.0
    for i in range(places.size):
        node = min(max(int(places[i]), 0), len(nodes) - 2)
        if node != current:
            current, cosine = node, 0.0
            for k in range(4):
                cosine += nodes[node, k] * nodes[node + 1, k]
            arc, sign = np.arccos(min(abs(cosine), 1.0)), -1.0 if cosine < 0 else 1.0
        earlier, later = node + 1 - places[i], places[i] - node
        if arc > _STRAIGHT_RAD:
            earlier, later = np.sin(earlier * arc) / np.sin(arc), np.sin(later * arc) / np.sin(arc)
        for k in range(4):
            out[i, k] = earlier * nodes[node, k] + sign * later * nodes[node + 1, k]
    return out


@kernel
def angles_of(quaternions: np.ndarray) -> np.ndarray:
    """θ and φ of the rotated z axis, and ψ of the rotated x axis, from south towards east.

    They are NaN for a quaternion whose length is not 1.
    """
    out = np.full((3, len(quaternions)), np.nan)
    for i in range(len(quaternions)):
        x, y, z, w = quaternions[i, 0], quaternions[i, 1], quaternions[i, 2], quaternions[i, 3]
        tilted, upright = x * x + y * y, z * z + w * w
        if abs(tilted + upright - 1) < 2e-3:
            out[0, i] = 2 * np.arctan2(np.sqrt(tilted), np.sqrt(upright))
            out[1, i] = np.arctan2(y * z - w * x, x * z + w * y)
            out[2, i] = np.arctan2(y * z + w * x, w * y - x * z)
    return out
