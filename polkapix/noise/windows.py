"""Which frequencies a ring's spin harmonics hold."""

from itertools import product

import numpy as np

from polkapix.noise.bands import on_grid

_CELLS_A_HARMONIC = 15
_RINGS_AVERAGED = 1000


def harmonic_response(spin_hz: float, duration_s: np.ndarray, count: int) -> np.ndarray:
    """For |Σ (noise − its mean) · exp(2πi k f_spin t)|² over rings of these durations."""
    from scipy.special import sici

    k, cells = np.arange(1, count + 1)[:, None], _CELLS_A_HARMONIC
    # From half the spin frequency up, the window is a sinc² about ±k f_spin, taken in cells.
    cell = np.arange(cells // 2 + 1, cells * (count + 2))
    edges = np.pi * np.median(duration_s) * spin_hz / cells * (np.arange(2 * cell[-1] + 2) - 0.5)
    share = np.diff(sici(2 * edges)[0] - np.sin(edges) ** 2 / edges) / np.pi
    near = share[np.abs(cell - cells * k)] + share[cell + cells * k]

    # Below it lie the drifts between a ring's ends, which depend on its last, partial turn.
    bounds = np.geomspace(1e-3 / max(duration_s.max(), 1 / spin_hz), spin_hz / 2, 161)
    slow = np.sqrt(bounds[1:] * bounds[:-1])
    some = duration_s[:: 1 + duration_s.size // _RINGS_AVERAGED]
    far = _mean_window(spin_hz * k, slow, some[:, None]) * np.diff(bounds)
    return on_grid(cell * spin_hz / cells, near) + on_grid(slow, far)


def _mean_window(harmonic: np.ndarray, slow: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The mean over durations T of T Σ± (sinc (h ± f)T − sinc hT · sinc fT)².

    Each term is a function of T and h times one of T and f, so the mean is a product of matrices.
    """
    at_harmonic, at_slow = np.pi * duration * harmonic.T, np.pi * duration * slow
    by_harmonic = np.sin(at_harmonic), np.cos(at_harmonic), np.sin(at_harmonic)
    by_slow = np.cos(at_slow), np.sin(at_slow), np.sin(at_slow) / at_slow
    factors = [
        (1 / (harmonic + s * slow), s / (harmonic + s * slow), -1 / harmonic) for s in (1, -1)
    ]
    window = np.zeros((harmonic.size, slow.size))
    for i, j in product(range(3), repeat=2):
        sums = (by_harmonic[i] * by_harmonic[j] / duration).T @ (by_slow[i] * by_slow[j])
        window += sums * sum(side[i] * side[j] for side in factors)
    return window / (np.pi**2 * duration.size)
