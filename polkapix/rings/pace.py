"""How fast a ring is sampled and spun, which noise that is drawn on it later needs to know."""

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.prefetch import prefetch
from polkapix.rings.samples import middle
from polkapix.sphere.trig import sin_cos


@kernel
def measure_pace(
    time: np.ndarray, theta: np.ndarray, phi: np.ndarray, spans: np.ndarray, table: np.ndarray
) -> None:
    """Each is the median of three probes, since one may fall on a gap or on bad pointing."""
    stride = 0
    for r in range(len(spans)):
        first, size = spans[r, 0], spans[r, 1] - spans[r, 0]
        if r + 1 < len(spans):
            _ask_ahead(time, theta, phi, spans[r + 1, 0], spans[r + 1, 1] - spans[r + 1, 0], stride)
        if size > 2:
            one = _probe(time, theta, phi, first, size, 0.1)
            two = _probe(time, theta, phi, first, size, 0.5)
            three = _probe(time, theta, phi, first, size, 0.9)
            table[r].sample_interval = middle(one[0], two[0], three[0])
            table[r].spin_rate, stride = middle(one[1], two[1], three[1]), two[2]


@borrowing
def _ask_ahead(
    time: np.ndarray, theta: np.ndarray, phi: np.ndarray, first: int, size: int, stride: int
) -> None:
    """For the samples that a ring's probes will read, if they take the same stride as the last."""
    for place in (0.1, 0.5, 0.9):
        near, start = first + int(place * (size - 2)), first + int(place * (size - 1 - 2 * stride))
        for i in (near, start, start + stride, start + 2 * stride):
            prefetch(time, i)
            prefetch(theta, i)
            prefetch(phi, i)


@kernel
def _probe(
    time: np.ndarray, theta: np.ndarray, phi: np.ndarray, first: int, size: int, place: float
) -> tuple[float, float, int]:
    """Successive chords of a circle turn by its spin angle. Long ones measure that best."""
    i = first + int(place * (size - 2))
    x, y, z = _chord(theta, phi, i, i + 1)
    step, longest = np.sqrt(x * x + y * y + z * z), (size - 1) // 2
    stride = max(int(0.7 / step), 1) if step * longest > 0.7 else longest
    start = first + int(place * (size - 1 - 2 * stride))
    ax, ay, az = _chord(theta, phi, start, start + stride)
    bx, by, bz = _chord(theta, phi, start + stride, start + 2 * stride)
    lengths = np.sqrt((ax * ax + ay * ay + az * az) * (bx * bx + by * by + bz * bz))
    angle = np.arccos((ax * bx + ay * by + az * bz) / lengths)
    rate = 2 * angle / (time[start + 2 * stride] - time[start])
    return (time[i + 1] - time[i]), (rate if np.isfinite(rate) else 0.0), stride


@inlined
def _chord(theta: np.ndarray, phi: np.ndarray, a: int, b: int) -> tuple[float, float, float]:
    (sin_a, cos_a), (sin_b, cos_b) = sin_cos(theta[a]), sin_cos(theta[b])
    (y_a, x_a), (y_b, x_b) = sin_cos(phi[a]), sin_cos(phi[b])
    return sin_b * x_b - sin_a * x_a, sin_b * y_b - sin_a * y_a, cos_b - cos_a
