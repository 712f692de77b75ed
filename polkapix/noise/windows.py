"""Which frequencies a ring's spin harmonics hold, and which the steps between its samples."""

import numpy as np

from polkapix.noise.bands import on_grid

_CELLS_A_HARMONIC = 15
_RINGS_AVERAGED = 8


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
    slow, far = np.sqrt(bounds[1:] * bounds[:-1]), np.zeros((count, bounds.size - 1))
    middles = (np.arange(_RINGS_AVERAGED) + 0.5) / _RINGS_AVERAGED
    lengths, repeats = np.unique(np.quantile(duration_s, middles), return_counts=True)
    for length, repeat in zip(lengths, repeats, strict=True):
        cycles, turns = slow * length, k * spin_hz * length
        mean = np.sinc(cycles) * np.sinc(turns)
        window = (np.sinc(turns - cycles) - mean) ** 2 + (np.sinc(turns + cycles) - mean) ** 2
        far += repeat / _RINGS_AVERAGED * length * np.diff(bounds) * window
    return on_grid(cell * spin_hz / cells, near) + on_grid(slow, far)


def step_response(interval_s: float) -> np.ndarray:
    """For half the mean square of the step from one sample to the next. It has one row."""
    cycles = (np.arange(200) + 0.5) / 400
    return on_grid(cycles / interval_s, 2 * np.sin(np.pi * cycles[None]) ** 2 / cycles.size)
