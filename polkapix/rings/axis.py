"""The circle that a ring traces on the sky."""

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.rings.samples import probe_at
from polkapix.sphere.trig import sin_cos

_PROBES = 16


@kernel
def measure_axis(
    theta: np.ndarray, phi: np.ndarray, flag: np.ndarray, matrix: np.ndarray, row: np.record
) -> None:
    """Fit a circle to probes of one ring's pointing. `matrix` leads to the rings' frame."""
    first, last = 0, theta.size - 1
    while first < last and not _steps_on(theta, phi, flag, first):
        first += 1
    while first < last and not _steps_on(theta, phi, flag, last - 1):
        last -= 1
    # Each probe is a sample and, in the second half, the one after it.
    angles, points = np.zeros((2, 2 * _PROBES)), np.empty((3, 2 * _PROBES))
    count, i = 0, first
    for probe in range(_PROBES):
        i = max(i, first + probe_at(probe, _PROBES, last - first))
        while i < last and not _steps_on(theta, phi, flag, i):
            i += 1
        if i < last:
            angles[0, count], angles[0, _PROBES + count] = theta[i], theta[i + 1]
            angles[1, count], angles[1, _PROBES + count] = phi[i], phi[i + 1]
            count, i = count + 1, i + 1
    for k in range(2 * _PROBES):
        sin_theta, points[2, k] = sin_cos(angles[0, k])
        sin_phi, cos_phi = sin_cos(angles[1, k])
        points[0, k], points[1, k] = sin_theta * cos_phi, sin_theta * sin_phi
    x, y, z, opening, row.wander = fit_circle(points, count)
    turning = 0.0
    for k in range(count):
        ax, ay, az = points[0, k], points[1, k], points[2, k]
        bx, by, bz = points[0, _PROBES + k], points[1, _PROBES + k], points[2, _PROBES + k]
        turning += x * (ay * bz - az * by) + y * (az * bx - ax * bz) + z * (ax * by - ay * bx)
    sense = -1.0 if turning < 0 else 1.0
    row.opening = np.pi - opening if turning < 0 else opening
    for k in range(3):
        row.axis[k] = sense * (matrix[k, 0] * x + matrix[k, 1] * y + matrix[k, 2] * z)


@inlined
def _steps_on(theta: np.ndarray, phi: np.ndarray, flag: np.ndarray, i: int) -> bool:
    size = abs(theta[i]) + abs(theta[i + 1]) + abs(phi[i]) + abs(phi[i + 1])
    return (size < 1e7) & (not flag[i]) & (not flag[i + 1])


@kernel
def fit_circle(points: np.ndarray, count: int) -> tuple[float, float, float, float, float]:
    """The axis and radius of the circle nearest to points[:, :count], and how far they stray.

    Points that fix no plane get the pole for their axis.
    """
    mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
    for k in range(count):
        mx, my, mz = mx + points[0, k], my + points[1, k], mz + points[2, k]
    mx, my, mz = mx / count, my / count, mz / count
    for k in range(count):
        x, y, z = points[0, k] - mx, points[1, k] - my, points[2, k] - mz
        xx, xy, xz = xx + x * x, xy + x * y, xz + x * z
        yy, yz, zz = yy + y * y, yz + y * z, zz + z * z
    # The normal leads the scatter's adjugate, and a few squarings leave nothing else.
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    if not a + d + f > 1e-13 * (xx + yy + zz) ** 2:
        return 0.0, 0.0, 1.0, 0.0, 0.0
    for _ in range(4):
        scale = 1 / (a + d + f) ** 2
        top = a * a + b * b + c * c, a * b + b * d + c * e, a * c + b * e + c * f
        rest = b * b + d * d + e * e, b * c + d * e + e * f, c * c + e * e + f * f
        a, b, c = scale * top[0], scale * top[1], scale * top[2]
        d, e, f = scale * rest[0], scale * rest[1], scale * rest[2]
    x, y, z = (a, b, c) if a >= max(d, f) else (b, d, e) if d >= f else (c, e, f)
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    x, y, z, low, high = x * scale, y * scale, z * scale, 1.0, -1.0
    for k in range(count):
        height = x * points[0, k] + y * points[1, k] + z * points[2, k]
        low, high = min(low, height), max(high, height)
    widest, narrowest = np.arccos(max(low, -1.0)), np.arccos(min(high, 1.0))
    return x, y, z, (widest + narrowest) / 2, (widest - narrowest) / 2
