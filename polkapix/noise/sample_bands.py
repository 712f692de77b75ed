"""The highest frequencies, from the differences that ring-making took between samples.

They hold no sky, so they need no map, and no map has absorbed any of them.
"""

from dataclasses import replace

import numpy as np

from polkapix.model.spectrum import NoiseSpectrum
from polkapix.noise.bands import Bands, on_grid
from polkapix.noise.fit import fit_spectra
from polkapix.rings.rings import LAGS, LEVELLED
from polkapix.weights.loudness import is_noiseless, rate_groups, typical_rings

# In cycles a sample. They are finest where a steep spectrum has most of a long step's power.
_EDGES = np.append(np.geomspace(1e-4, 0.02, 56), np.linspace(0.02, 0.5, 193)[1:])
_CYCLES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)
_LEAST_PAIRS = 100
# Over so few octaves, the sky inside pixels could pass for a gentler slope.
_GENTLEST = 0.8
# Of the white level. Behind a plate, the longer lags cannot cancel a continuous sky's slope too.
_SKY_BEHIND_PLATE = 0.1


def sample_bands(table: np.ndarray, sigma: float, lags: int = 1) -> Bands | None:
    """Of one detector's rings, in units of σ², at so many LAGS; None with nothing to measure."""
    if is_noiseless(table):
        return None
    table = table[typical_rings(table)]
    pairs = table["scatter_count"][:, :lags].astype(float)
    if not (count := int(np.cumprod(pairs.sum(axis=0) >= _LEAST_PAIRS).sum())):
        return None
    pairs, apart = pairs[:, :count], np.array(LAGS[:count])
    windows, levelled = table["by_windows"] > 0, table["by_windows"] & LEVELLED > 0
    kind = 3 * rate_groups(table) + windows + levelled
    interval = np.where(table["sample_interval"] > 0, table["sample_interval"], 1)
    response = sum(
        (pairs[own].sum(axis=0) / pairs.sum(axis=0))[:, None]
        * difference_response(
            np.median(interval[own]),
            apart,
            np.median(table["plate_step"][own]) if windows[own].any() else None,
            levelled[own].any(),
        )
        for own in (kind == label for label in np.unique(kind))
    )
    # Neighbouring steps share a sample.
    modes = np.where(windows, 1 / 2, 1 / 3) @ pairs
    frequency, power = 0.35 / np.median(interval) / apart, table["scatter"][:, :count] / sigma**2
    bands = Bands.of_rings(frequency, power, pairs, modes, np.asarray(response), in_floor=False)
    return replace(bands, gentlest=_GENTLEST)


def difference_response(
    interval_s: float, lags: np.ndarray, plate_step: float | None = None, levelled: bool = False
) -> np.ndarray:
    """For steps over these lags; or for windows, if 2ψ turns by `plate_step` in a sample."""
    phase = np.pi * _CYCLES * lags[:, None]
    share = np.sin(phase) ** (6 if levelled else 2) * _WIDTHS
    if plate_step is not None:
        share *= (np.cos(2 * phase) - np.cos(plate_step * lags[:, None])) ** 2
    return on_grid(_CYCLES / interval_s, share / share.sum(axis=1, keepdims=True))


def white_share(table: np.ndarray, sigma: float, spectrum: NoiseSpectrum | None) -> float:
    """Of the variance at the first lag, under this spectrum or the one that all lags show."""
    if (bands := sample_bands(table, sigma, 1 if spectrum else len(LAGS))) is None:
        return 1.0
    if spectrum is None and bands.power.size < 3:
        return 1.0
    if table["plate_state"].any():
        doubt = _SKY_BEHIND_PLATE * (np.arange(bands.power.size) > 0) / bands.power
        bands = replace(bands, modes=1 / (1 / bands.modes + doubt**2))
    return 1 / float(bands.of(spectrum or fit_spectra([bands])[0].spectrum)[0])
