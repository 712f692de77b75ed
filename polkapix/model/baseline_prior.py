"""The noise prior across short baselines, as recursive filters.

C⁻¹ = DᵀKD, where D takes the steps between successive baselines. So a constant costs nothing, and
each run of baselines keeps a free mean. K is the Toeplitz matrix Σ gain · pole^|i − j|, with gains
that fit the noise's spectrum. They are positive, so C⁻¹ is never negative.
"""

from typing import Any, NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.lanes import LANES, load, store, zero_like
from polkapix.model.spectrum import NoiseSpectrum

# In radians a baseline.
_FREQUENCIES = np.geomspace(1e-4, np.pi, 120)
_ACROSS_GAP = 0.08
_MOST_ALIASES = 32
# The prior need not be right where it is under this share of the samples' own weight.
_NEGLIGIBLE = 2e-3
# White noise gets a random walk with a knee at this share of the baselines' Nyquist frequency.
_LEAST_KNEE = 3e-4
# The means of a random walk have this pole, from aliasing.
_ALIASING_POLE = 3**0.5 - 2
# The filters take LANES steps at once, by matrices that start at these rows of `Prior.blocks`:
# from steps to K times them, from the filters' memory of either side to that, and to their memory.
_WITHIN, _FROM_PAST, _FROM_FUTURE, _TO_PAST, _TO_FUTURE, _DECAY = range(0, 6 * LANES, LANES)


class Prior(NamedTuple):
    """By spectrum, for a weight of 1 per sample.

    poles, gains: (spectra, LANES).
    stiffness: the c for which c DᵀD best stands in for C⁻¹, in the preconditioner.
    in_gaps: what that misses of C⁻¹ across a gap, and counts as the hits of an empty baseline.
    """

    poles: np.ndarray
    gains: np.ndarray
    stiffness: np.ndarray
    in_gaps: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(
        cls, spectra: tuple[NoiseSpectrum, ...], baseline_s: float, intervals: np.ndarray
    ) -> "Prior":
        pairs = zip(spectra, intervals, strict=True)
        fits = [_fitted(spectrum, baseline_s, interval) for spectrum, interval in pairs]
        poles, gains, stiffness, in_gaps = map(np.array, zip(*fits, strict=True))
        return cls(poles, gains, stiffness, in_gaps, np.array(list(map(_blocks, poles, gains))))


def precision_at(prior: Prior, radians: float) -> np.ndarray:
    """By spectrum, C⁻¹ for a wave that turns so far in a baseline."""
    poles, step = prior.poles, 4 * np.sin(radians / 2) ** 2
    return np.sum(prior.gains * step * (1 - poles**2) / ((1 - poles) ** 2 + poles * step), axis=1)


def _blocks(poles: np.ndarray, gains: np.ndarray) -> np.ndarray:
    powers, place = poles ** np.arange(LANES + 1)[:, None], np.arange(LANES)
    within, onward = (powers @ gains)[np.abs(place - place[:, None])], (powers[1:] * gains).T
    rows = within, onward, onward[:, ::-1], powers[-2::-1], powers[:-1], powers[-1]
    return np.ascontiguousarray(np.vstack(rows))


def aliases(
    frequency: np.ndarray, baseline_s: float, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies in Hz that baselines' means see at each of these, and the share of each."""
    samples = max(baseline_s / interval, 1.0)
    reach = min(int(samples / 2) + 1, _MOST_ALIASES)
    seen = np.abs(frequency[:, None] + np.arange(-reach, reach + 1) / baseline_s)
    cycles = np.minimum(seen * baseline_s / samples, 0.5)
    share = (np.sinc(seen * baseline_s) / np.sinc(cycles)) ** 2
    share *= seen * baseline_s <= samples / 2 + 1e-9
    return seen, share


def precision_spectrum(
    spectrum: NoiseSpectrum, baseline_s: float, interval: float, radians: np.ndarray
) -> np.ndarray:
    """Of C⁻¹, over the weight of a baseline's samples: the spectrum's shape alone counts."""
    seen, share = aliases(radians / (2 * np.pi * baseline_s), baseline_s, interval)
    excess = np.sum(share * spectrum.excess(seen), axis=1)
    return 1 / (excess + (_LEAST_KNEE * np.pi / radians) ** 2)


def _fitted(
    spectrum: NoiseSpectrum, baseline_s: float, interval: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    wanted = precision_spectrum(spectrum, baseline_s, interval, _FREQUENCIES)
    steps = 4 * np.sin(_FREQUENCIES / 2) ** 2
    slowest = min(_FREQUENCIES[np.argmax(wanted > min(_NEGLIGIBLE, wanted.max() / 2))], 0.01)
    poles = np.array([_ALIASING_POLE, 0, *np.exp(-np.geomspace(0.7, slowest, LANES - 2))])
    shapes = steps[:, None] * (1 - poles**2) / ((1 - poles) ** 2 + poles * steps[:, None])
    scale = 1 / (wanted + min(_NEGLIGIBLE, wanted.max() / 2))
    gains, kept = np.zeros(LANES), np.ones(LANES, bool)
    design = shapes * scale[:, None]
    norm = np.linalg.norm(design, axis=0)
    while True:
        gains[:] = 0
        gains[kept] = np.linalg.lstsq((design / norm)[:, kept], wanted * scale)[0]
        if gains.min() >= 0:
            break
        kept[np.argmin(gains)] = False
    gains /= norm
    tried = np.geomspace(1e-3, 1e8, 111)
    ratios = (1 + shapes @ gains) / (1 + tried[:, None] * steps)
    stiffness = tried[np.argmin(ratios.max(axis=1) / ratios.min(axis=1))]
    samples = baseline_s / interval
    missed = np.interp(_ACROSS_GAP, _FREQUENCIES, shapes @ gains - stiffness * steps)
    return poles, samples * gains, samples * stiffness, samples * np.clip(missed, 0, 1)


@kernel
def add_precision(prior: Prior, which: int, scale: float, x: np.ndarray, out: np.ndarray) -> None:
    """Add scale · C⁻¹x, for one run of baselines."""
    if x.ndim == 1:
        _add_to_one(prior.blocks[which], scale, x, out)
    else:
        _add_in_lanes(prior.poles[which], scale * prior.gains[which], x, out)


@kernel
def _add_in_lanes(poles: np.ndarray, gains: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    count, zero = len(x) - 1, zero_like(x)
    pulls, memory = np.empty((count, LANES)), np.zeros((2 * LANES, LANES))
    for i in range(count):
        step, pull = load(x, i + 1) - load(x, i), zero
        for k in range(LANES):
            store(memory, k, step + poles[k] * load(memory, k))
            pull = pull + gains[k] * load(memory, k)
        store(pulls, i, pull)
    later = zero
    for i in range(count - 1, -1, -1):
        step, pull = load(x, i + 1) - load(x, i), load(pulls, i)
        for k in range(LANES):
            ahead = poles[k] * load(memory, LANES + k)
            store(memory, LANES + k, step + ahead)
            pull = pull + gains[k] * ahead
        store(out, i + 1, load(out, i + 1) + (pull - later))
        later = pull
    store(out, 0, load(out, 0) - later)


@kernel
def _add_to_one(blocks: np.ndarray, scale: float, x: np.ndarray, out: np.ndarray) -> None:
    count = x.size - 1
    steps, pulls = np.empty((count // LANES + 1, LANES)), np.empty((count // LANES + 1, LANES))
    flat, state = steps.reshape(-1), np.zeros((2, LANES))
    later, one = x[1:], np.uintp(1)
    for i in range(np.uintp(count)):
        flat[i] = scale * (np.float64(later[i]) - x[i])
    for i in range(count, flat.size):
        flat[i] = 0
    decay, within = load(blocks, _DECAY), _matrix(blocks, _WITHIN)
    recall, memorize = _matrix(blocks, _FROM_PAST), _matrix(blocks, _TO_PAST)
    for k in range(len(steps)):
        store(pulls, k, _times(within, steps, k) + _times(recall, state, 0))
        store(state, 0, decay * load(state, 0) + _times(memorize, steps, k))
    recall, memorize = _matrix(blocks, _FROM_FUTURE), _matrix(blocks, _TO_FUTURE)
    for k in range(len(steps) - 1, -1, -1):
        store(pulls, k, load(pulls, k) + _times(recall, state, 1))
        store(state, 1, decay * load(state, 1) + _times(memorize, steps, k))
    flat = pulls.reshape(-1)
    flat[count] = 0
    out[0] -= flat[0]
    for i in range(np.uintp(count)):
        out[i + one] += flat[i] - flat[i + one]


@inlined
def _matrix(blocks: np.ndarray, k: int) -> Any:
    """In registers."""
    low = load(blocks, k), load(blocks, k + 1), load(blocks, k + 2), load(blocks, k + 3)
    return low, (load(blocks, k + 4), load(blocks, k + 5), load(blocks, k + 6), load(blocks, k + 7))


@inlined
def _times(matrix: Any, x: np.ndarray, row: int) -> Any:
    ((a, b, c, d), (e, f, g, h)), k = matrix, np.uintp(row)
    low = x[k, 0] * a + x[k, 1] * b + x[k, 2] * c + x[k, 3] * d
    return low + (x[k, 4] * e + x[k, 5] * f + x[k, 6] * g + x[k, 7] * h)


@kernel
def factorize(hits: np.ndarray, stiffness: float, in_gaps: float, factors: np.ndarray) -> None:
    """stiffness / each pivot of the tridiagonal matrix diag(hits) + stiffness · DᵀD."""
    passed = 0.0
    for i in range(hits.size):
        own = (hits[i] if hits[i] else in_gaps) + passed
        factor = stiffness / (own + stiffness * (i + 1 < hits.size))
        factors[i], passed = factor, own * factor


@borrowing
def solve_tridiagonal(factors: np.ndarray, scale: float, b: np.ndarray, out: np.ndarray) -> Any:
    """Solve with that matrix times stiffness⁻¹ · scale⁻¹, and return b · the solution."""
    value = size = zero_like(b)
    factor = 0.0
    for i in range(factors.size):
        value = load(b, i) + factor * value
        factor = np.float64(factors[i])
        scaled = (scale * factor) * value
        store(out, i, scaled)
        size = size + scaled * value
    value = zero_like(b)
    for k in range(factors.size):
        j = np.uintp(factors.size - 1 - k)
        value = load(out, j) + np.float64(factors[j]) * value
        store(out, j, value)
    return size
