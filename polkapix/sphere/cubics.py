"""The sky inside each pixel, as a cubic that the means of the pixels around it imply.

The sky is taken for a Gaussian field with equal power in each octave of scales, seen through a
Gaussian beam. A cubic is its expectation given the noisy means nearby, so the noise is filtered as
Wiener would, and unseen pixels only drop out. Pixels that HEALPix's symmetries relate share their
weights. No harmonic transform is needed, and the cost grows as the number of pixels.
"""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.threads import over_ranges
from polkapix.sphere.pixels import lattice_point, order_of, pixel_of_point
from polkapix.sphere.resample import nside_of
from polkapix.sphere.tangent import Spot, dot, pixel_spot, plane_of, widths_in_radian

# A cubic is its derivatives at the centre: a, b; aa, ab, bb; aaa, aab, abb, bbb. Then come the
# pixel's filtered mean, and the cubic's own mean over the pixel.
TERMS, MEAN, OWN_MEAN = 9, 9, 10
_POWERS_OF_A, _POWERS_OF_B = (1, 0, 2, 1, 0, 3, 2, 1, 0), (0, 1, 0, 1, 2, 0, 1, 2, 3)
# In pixel widths, and in rings of pixels.
_REACH, _REACH_IN_RINGS, _MOST_NEIGHBOURS = 3.2, 5, 64
# The field is a sum of three, with these variances of a Gaussian beam over the real one's, and
# these powers. A constant makes up for larger scales.
_SCALES, _POWERS, _CONSTANT = (1.0, 4.0, 16.0), (1.0, 1.5, 3.0), 30.0
# Of a Gaussian weight, under which a quartic has the best cubic that it has over a square.
_FITTED_VARIANCE = 1 / 28
# In pixel widths: a narrower beam only adds what no map can show.
_NARROWEST_BEAM = 0.5
_LEAST_NOISE = 1e-6
# Pixels with up to so many times the usual variance are weighted alike.
_ALIKE = 8.0
_MEDIAN_SQUARE, _SIBLINGS_APART = 0.455, 1.07


def relative_noise(values: np.ndarray, weight: np.ndarray, beam: float) -> np.ndarray:
    """Each pixel's variance over the field's power; infinite where the weight is 0.

    beam: its standard deviation, in pixel widths.
    """
    with np.errstate(divide="ignore"):
        variance = 1 / weight
    both = variance[0::2] + variance[1::2]
    if not (seen := np.isfinite(both)).any():
        return np.full(weight.size, np.inf)
    step = np.median((values[0::2] - values[1::2])[seen].astype(float) ** 2) / _MEDIAN_SQUARE
    noise, spread = np.median(both[seen]), 2 * max(beam, _NARROWEST_BEAM) ** 2 * np.array(_SCALES)
    wide = spread + 1 / 6
    unit = 2 * np.sum(_POWERS * spread / wide * -np.expm1(-(_SIBLINGS_APART**2) / (2 * wide)))
    return variance * unit / max(step - noise, 0.05 * noise)


def fit_cubics(values: np.ndarray, noise: np.ndarray, beam: float, cubics: np.ndarray) -> None:
    """Fill the rows of the pixels that are seen. Maps are NESTED; `noise` is `relative_noise`."""
    nside = nside_of(values)
    if (seen := np.isfinite(noise)).any():
        usual, nested = max(float(np.median(noise[seen])), _LEAST_NOISE), _nested_numbers(nside)
        sky = _Sky(nside, nested, values[nested], noise[nested], usual, max(beam, _NARROWEST_BEAM))
        over_ranges(lambda low, high: _fit_rings(sky, low + 1, high + 1, cubics), 2 * nside)


@borrowing
def curvature_at(c: np.ndarray, spot: Spot) -> tuple[float, float, float]:
    """A cubic's second derivatives aa, ab and bb, averaged over a spot."""
    a, b = spot[0], spot[1]
    return c[2] + c[5] * a + c[6] * b, c[3] + c[6] * a + c[7] * b, c[4] + c[7] * a + c[8] * b


@borrowing
def slope_at(c: np.ndarray, spot: Spot) -> tuple[float, float]:
    a, b = spot[0], spot[1]
    aa, ab, bb = (spot[2] + a * a) / 2, spot[3] + a * b, (spot[4] + b * b) / 2
    return (
        c[0] + c[2] * a + c[3] * b + c[5] * aa + c[6] * ab + c[7] * bb,
        c[1] + c[3] * a + c[4] * b + c[6] * aa + c[7] * ab + c[8] * bb,
    )


@borrowing
def value_at(c: np.ndarray, spot: Spot) -> float:
    """Exact for a spot that is symmetric about its mean, as the arc of a scan is."""
    (a, b, aa, ab, bb), curved = spot, curvature_at(c, spot)
    in_a = a * (c[0] + a * (c[2] / 2 + a * c[5] / 6 + b * c[6] / 2) + b * c[3])
    in_b = b * (c[1] + b * (c[4] / 2 + b * c[8] / 6 + a * c[7] / 2))
    return in_a + in_b + (aa * curved[0] + bb * curved[2]) / 2 + ab * curved[1]


class _Sky(NamedTuple):
    """The arrays are in RING order."""

    nside: int
    nested: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    usual_noise: float
    beam: float


@inlined
def _ring(ring: int, nside: int) -> tuple[int, int, int]:
    """Its first pixel, its count n, and s: its pixel j lies at the longitude (2j + s) π/n."""
    from_pole = min(ring, 4 * nside - ring)
    if from_pole >= nside:
        return 2 * nside * (2 * ring - nside - 1), 4 * nside, (ring - nside + 1) & 1
    before = 2 * from_pole * (from_pole - 1)
    first = before if ring < nside else 12 * nside * nside - before - 4 * from_pole
    return first, 4 * from_pole, 1


@kernel
def _nested_numbers(nside: int) -> np.ndarray:
    nested, order = np.empty(12 * nside * nside, np.int32), order_of(nside)
    for ring in range(1, 4 * nside):
        first, count, shift = _ring(ring, nside)
        z, radius = (2 * nside - ring) * (2 / (3 * nside)), count / (4 * nside)
        z = np.copysign(1 - radius * radius / 3, z) if count < 4 * nside else z
        for j in range(count):
            rising, falling = lattice_point(z, radius, (4 * j + 2 * shift) / count, nside)
            nested[first + j] = pixel_of_point(rising, falling, order)
    return nested


@kernel
def _fit_rings(sky: _Sky, low: int, high: int, cubics: np.ndarray) -> None:
    """These rings of the north, and their mirror images in the south."""
    nside, most = sky.nside, _MOST_NEIGHBOURS
    places, spots = np.empty((most, 2), np.int64), np.empty((most, 5))
    covariance, targets = np.empty((most, most)), np.empty((most, MEAN + 1))
    for ring in range(low, high):
        _, count, shift = _ring(ring, nside)
        # In the belt, all of a ring's pixels have the same surroundings.
        turns = count if ring > nside + _REACH_IN_RINGS else 4
        for half_steps in range(shift, count // turns + 1, 2):
            size = _neighbours(sky, ring, half_steps, places, spots)
            _covariances(spots[:size], sky.beam, covariance, targets)
            _fit_alike(sky, places[:size], spots, covariance, targets, turns, cubics)


@kernel
def _neighbours(
    sky: _Sky, ring: int, half_steps: int, places: np.ndarray, spots: np.ndarray
) -> int:
    """Each one's ring, longitude in half steps and spot, with the pixel itself first."""
    nside, order = sky.nside, order_of(sky.nside)
    first, count, _ = _ring(ring, nside)
    own, scale = np.int64(sky.nested[first + half_steps // 2]), widths_in_radian(order)
    plane, least, size = plane_of(own, order), np.cos(min(_REACH / scale, 1.0)), 1
    for other in range(max(ring - _REACH_IN_RINGS, 1), min(ring + _REACH_IN_RINGS + 1, 4 * nside)):
        start, number, shift = _ring(other, nside)
        width = min(number, 12)
        nearest = half_steps * number // (2 * count) - width // 2 + 1
        for j in range(nearest, nearest + width):
            pixel = np.int64(sky.nested[start + j % number])
            near = size < len(places) and dot(plane_of(pixel, order)[0], plane[0]) > least
            if pixel == own or near:
                k, spot = 0 if pixel == own else size, pixel_spot(pixel, order, plane, scale)
                places[k, 0], places[k, 1], size = other, 2 * j + shift, size + (pixel != own)
                for moment in range(5):
                    spots[k, moment] = spot[moment]
    return size


@kernel
def _covariances(
    spots: np.ndarray, beam: float, covariance: np.ndarray, targets: np.ndarray
) -> None:
    """Of the pixels' means with each other, and with the first one's cubic and mean.

    A pixel counts as a Gaussian of its spot's covariance, which keeps all of these in closed form.
    """
    covariance[:], targets[:] = _CONSTANT, 0
    for p in range(len(spots)):
        for k in range(len(_SCALES)):
            spread = 2 * _SCALES[k] * beam * beam
            power, aa, ab, bb = _POWERS[k] * spread, spots[p, 2], spots[p, 3], spots[p, 4]
            for q in range(p + 1):
                a, b = spots[p, 0] - spots[q, 0], spots[p, 1] - spots[q, 1]
                both = spread + aa + spots[q, 2], ab + spots[q, 3], spread + bb + spots[q, 4]
                covariance[p, q] += power * _gaussian(a, b, both)[0]
            wide = spread + _FITTED_VARIANCE
            a, b = spots[p, 0], spots[p, 1]
            value, u, v, paa, pab, pbb = _gaussian(a, b, (wide + aa, ab, wide + bb))
            aaa, aab = u * (u * u - 3 * paa), v * (u * u - paa) - 2 * pab * u
            bbb, abb = v * (v * v - 3 * pbb), u * (v * v - pbb) - 2 * pab * v
            slopes = u - _FITTED_VARIANCE / 2 * (aaa + abb), v - _FITTED_VARIANCE / 2 * (aab + bbb)
            derivatives = (*slopes, u * u - paa, u * v - pab, v * v - pbb, aaa, aab, abb, bbb)
            for term in range(TERMS):
                targets[p, term] += power * value * derivatives[term]
        targets[p, MEAN] = covariance[p, 0]


@inlined
def _gaussian(
    a: float, b: float, variance: tuple[float, float, float]
) -> tuple[float, float, float, float, float, float]:
    """Its value at (a, b), its inverse variance times that place, and its inverse variance."""
    inverse = 1 / (variance[0] * variance[2] - variance[1] * variance[1])
    aa, ab, bb = variance[2] * inverse, -variance[1] * inverse, variance[0] * inverse
    u, v = aa * a + ab * b, ab * a + bb * b
    return np.sqrt(inverse) * np.exp(-0.5 * (a * u + b * v)), u, v, aa, ab, bb


@kernel
def _fit_alike(
    sky: _Sky,
    places: np.ndarray,
    spots: np.ndarray,
    covariance: np.ndarray,
    targets: np.ndarray,
    turns: int,
    cubics: np.ndarray,
) -> None:
    """All pixels that so many turns about the poles and the two mirrors make of the first one."""
    size, nside = len(places), sky.nside
    factor, weights = np.empty((size, size)), np.ascontiguousarray(targets[:size].T)
    noise, values, cubic = np.full(size, sky.usual_noise), np.empty(size), np.empty(MEAN + 1)
    _factorize(covariance, noise, factor)
    for row in weights:
        _solve(factor, row)
    own = spots[0, 0], spots[0, 1], spots[0, 2], spots[0, 3], spots[0, 4]
    rows, index = np.empty((size, 4), np.int64), np.empty(size, np.int64)
    for mirror in range(4 if turns == 4 else 2):
        south, east = 1 - 2 * (mirror & 1), 1 - (mirror & 2)
        for k in range(size):
            first, count, _ = _ring(2 * nside + south * (places[k, 0] - 2 * nside), nside)
            rows[k, 0], rows[k, 1], rows[k, 2] = first, count, count // turns
            rows[k, 3] = (east * places[k, 1] >> 1) % count
        for _ in range(turns):
            alike = True
            for k in range(size):
                index[k], following = rows[k, 0] + rows[k, 3], rows[k, 3] + rows[k, 2]
                rows[k, 3] = following - rows[k, 1] * (following >= rows[k, 1])
                values[k] = sky.values[index[k]] - np.float64(sky.values[index[0]])
                alike &= sky.noise[index[k]] < _ALIKE * sky.usual_noise
            if not sky.noise[index[0]] < np.inf:
                continue
            cubic[:] = 0
            if alike:
                for k in range(size):
                    for term in range(MEAN + 1):
                        cubic[term] += weights[term, k] * values[k]
            else:
                for k in range(size):
                    noise[k] = min(max(sky.noise[index[k]], sky.usual_noise), 1e30)
                _factorize(covariance, noise, factor)
                _solve(factor, values)
                for k in range(size):
                    for term in range(MEAN + 1):
                        cubic[term] += targets[k, term] * values[k]
            out = sky.nested[index[0]]
            cubics[out, MEAN] = sky.values[index[0]] + cubic[MEAN]
            cubics[out, OWN_MEAN] = value_at(cubic, own)
            for term in range(TERMS):
                sign = (south if _POWERS_OF_A[term] & 1 else 1) * (
                    east if _POWERS_OF_B[term] & 1 else 1
                )
                cubics[out, term] = sign * cubic[term]


@borrowing
def _factorize(covariance: np.ndarray, noise: np.ndarray, lower: np.ndarray) -> None:
    """Cholesky's, with the inverse on the diagonal. LAPACK's call costs more than its work."""
    for p in range(noise.size):
        for q in range(p + 1):
            rest = covariance[p, q] + (noise[p] if p == q else 0.0)
            for k in range(q):
                rest -= lower[p, k] * lower[q, k]
            lower[p, q] = 1 / np.sqrt(rest) if p == q else rest * lower[q, q]


@borrowing
def _solve(lower: np.ndarray, x: np.ndarray) -> None:
    for p in range(x.size):
        rest = x[p]
        for k in range(p):
            rest -= lower[p, k] * x[k]
        x[p] = rest * lower[p, p]
    for p in range(x.size - 1, -1, -1):
        x[p] = known = x[p] * lower[p, p]
        for k in range(p):
            x[k] -= lower[p, k] * known
