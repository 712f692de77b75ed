"""The noise prior across short baselines, as recursive filters.

C⁻¹ = DᵀKD, where D takes the steps between successive baselines. So a constant costs nothing, and
each run of baselines keeps a free mean. K is the Toeplitz matrix Σ gain · pole^|i − j|, with gains
that fit the noise's spectrum. They are positive, so C⁻¹ is never negative.
"""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, load, total, zero_like
from polkapix.solve.harmonics import NoiseSpectrum

# In radians a baseline.
_FREQUENCIES = np.geomspace(1e-4, np.pi, 120)
_MOST_ALIASES = 32
# The prior need not be right where it is under this share of the samples' own weight.
_NEGLIGIBLE = 2e-3
# White noise gets a random walk with a knee at this share of the baselines' Nyquist frequency.
_LEAST_KNEE = 3e-4
# The means of a random walk have this pole, from aliasing.
_ALIASING_POLE = 3**0.5 - 2


class Prior(NamedTuple):
    """By detector, for a weight of 1 per sample.

    poles, gains: (detectors, LANES).
    stiffness: the c for which c DᵀD best stands in for C⁻¹, in the preconditioner.
    """

    poles: np.ndarray
    gains: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(
        cls, spectra: tuple[NoiseSpectrum, ...], baseline_s: float, intervals: np.ndarray
    ) -> "Prior":
        pairs = zip(spectra, intervals, strict=True)
        fits = [_fitted(spectrum, baseline_s, interval) for spectrum, interval in pairs]
        return cls(*map(np.array, zip(*fits, strict=True)))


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
) -> tuple[np.ndarray, np.ndarray, float]:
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
    return poles, samples * gains, samples * stiffness


@kernel
def add_precision(
    prior: Prior, detector: int, scale: float, x: np.ndarray, out: np.ndarray
) -> None:
    """Add scale · C⁻¹x, for one run of baselines."""
    pole, gain = load(prior.poles, detector), scale * load(prior.gains, detector)
    # One filter runs forward, and one back; that one leaves out the step that both would count.
    forward = backward = zero_like(prior.poles)
    earlier, later, last, past = 0.0, 0.0, np.uintp(max(x.size - 1, 0)), pole * gain
    for i in range(last):
        forward = pole * forward + (np.float64(x[i + np.uintp(1)]) - x[i]) * gain
        pull = total(forward)
        out[i] += earlier - pull
        earlier, j, pull = pull, last - i, total(backward)
        out[j] += pull - later
        backward, later = pole * backward + (np.float64(x[j]) - x[j - np.uintp(1)]) * past, pull
    out[last] += earlier
    out[0] -= later


@kernel
def factorize(hits: np.ndarray, stiffness: float, factors: np.ndarray) -> None:
    """stiffness / each pivot of the tridiagonal matrix diag(hits) + stiffness · DᵀD."""
    passed = 0.0
    for i in range(hits.size):
        own = hits[i] + passed
        factor = stiffness / (own + stiffness * (i + 1 < hits.size))
        factors[i], passed = factor, own * factor


@kernel
def solve_tridiagonal(factors: np.ndarray, scale: float, b: np.ndarray, out: np.ndarray) -> float:
    """Solve with that matrix times stiffness⁻¹ · scale⁻¹, and return b · the solution."""
    value = factor = size = 0.0
    for i in range(b.size):
        value = b[i] + factor * value
        factor = np.float64(factors[i])
        out[i] = scaled = scale * factor * value
        size += scaled * value
    value = 0.0
    for k in range(b.size):
        j = np.uintp(b.size - 1 - k)
        out[j] = value = out[j] + np.float64(factors[j]) * value
    return size
