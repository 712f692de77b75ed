"""The power of the residuals in octaves of time, for short baselines.

A band is the difference between two successive blocks of 1, 2, 4 … baselines. A block with many
gaps is passed over, so flags and masks mix no frequencies. The windows of a few samples, from which
ring-making has taken the sky, make one more band.
"""

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.noise.bands import Bands, on_grid
from polkapix.noise.fit import SpectrumFit, fit_spectra
from polkapix.rings.loudness import is_noiseless, relative_variances
from polkapix.rings.window_noise import window_response
from polkapix.solve.iteration import Solution
from polkapix.solve.model import Model
from polkapix.solve.residuals import Residuals
from polkapix.solve.short_baselines import sample_intervals

_OCTAVES, _LEAST_PAIRS, _LEAST_OCTAVES = 13, 24, 3
_FULL = 0.7
_RUNS_OF_STRETCHES, _LEAST_RUNS = 48, 8
# In cycles a block: beyond this, the window's ripples are averaged.
_RESOLVED = 16


def measure_on_baselines(
    residuals: Residuals, pilot: Solution
) -> dict[int, tuple[Bands, SpectrumFit]]:
    """By detector, in units of the pilot's σ²; nothing for one that has no noise to measure."""
    baselines, operator, gains = residuals.baselines, residuals.operator, pilot.gains
    bounds, intervals = baselines.segment_bounds, sample_intervals(baselines)
    sums, hits = _level_sums(residuals, pilot)
    full = _FULL * np.floor(baselines.baseline_s / intervals + 0.01).clip(1)[baselines.detector]
    squares, pairs = _block_differences(sums, hits, bounds, full)
    bands = {}
    for d, interval in enumerate(intervals):
        own = baselines.of(d)
        table = baselines.table[own]
        rows = own.start + np.flatnonzero(
            (operator.diagonal[own] > 0) & (relative_variances(table) == 1)
        )
        octaves = int((pairs[rows].sum(axis=0) >= _LEAST_PAIRS).sum())
        if is_noiseless(table) or not rows.size:
            continue
        if octaves < _LEAST_OCTAVES:
            raise PolkapixError(
                f"destriping.noise: {baselines.names[d]} has too few unflagged baselines in a row "
                "to measure its noise. Give the spectrum, as in {alpha: 1, f_knee: 0.03}"
            )
        # The map has taken up the rest of the white noise.
        kept = (operator.diagonal[rows] / operator.weight[rows]).sum() / operator.hits[rows].sum()
        scale = (gains.of_baseline[rows, None] / gains.sigma[d]) ** 2 / kept
        table, blocks = baselines.table[rows], baselines.baseline_s * 2.0 ** np.arange(octaves)
        counts = np.column_stack([pairs[rows, :octaves], table["scatter_count"][:, 0]])
        windows = table["scatter"][:, 0] * counts[:, -1] / gains.sigma[d] ** 2
        totals = np.column_stack([scale * squares[rows, :octaves], windows])
        shares = [*(_block_response(block, interval) for block in blocks), window_response(table)]
        bands[d] = _bands(totals, counts, np.append(0.4 / blocks, 0.35 / interval), shares)
    return dict(
        zip(bands, zip(bands.values(), fit_spectra(list(bands.values())), strict=True), strict=True)
    )


def _level_sums(residuals: Residuals, pilot: Solution) -> tuple[np.ndarray, np.ndarray]:
    """By short baseline: Σ hits · residual, and the hits."""
    entries, used = residuals.entries, residuals.operator.used_map
    track, sky = entries.track, np.zeros((used.size, 4))
    sky[entries.pixels, :3], sky[:, 3] = residuals.sky, used
    values = Model(entries.baselines, pilot.instrument, pilot.offsets.relative).remainder(track)
    track.subtract_sky(sky, values)
    return track.level_sums(values), track.level_hits(used).astype(float)


def _bands(
    totals: np.ndarray,
    counts: np.ndarray,
    frequency: np.ndarray,
    shares: list[tuple[np.ndarray, np.ndarray]],
) -> Bands:
    """From (stretches, bands) sums of squares and their counts. The last band is the windows'."""
    known = np.flatnonzero(counts.sum(axis=0))
    totals, counts, runs = totals[:, known], counts[:, known], min(len(counts), _RUNS_OF_STRETCHES)
    count = counts.sum(axis=0)
    power = totals.sum(axis=0) / count
    misses = np.add.reduceat(
        (totals - power * counts) / count, np.arange(runs) * len(counts) // runs
    )
    return Bands(
        frequency=frequency[known],
        power=power,
        modes=count / 2,
        response=np.vstack([on_grid(shares[k][0], shares[k][1][None]) for k in known]),
        background=np.zeros(known.size),
        in_floor=known < frequency.size - 1,
        free=np.empty((known.size, 0)),
        misses=misses * (runs >= _LEAST_RUNS),
    )


def _block_response(block_s: float, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the share of each in the difference of two blocks' means."""
    nyquist = max(block_s / interval, 1) / 2
    edges = np.linspace(0.0, min(_RESOLVED, nyquist), 16 * _RESOLVED + 1)
    edges = np.unique([*np.geomspace(1e-3, 0.5, 60), *edges[edges >= 0.5]])
    if nyquist > _RESOLVED:
        edges = np.append(edges, np.geomspace(_RESOLVED, nyquist, 40)[1:])
    cycles = (edges[1:] + edges[:-1]) / 2
    ripples = np.where(cycles < _RESOLVED, np.sin(np.pi * cycles) ** 4, 3 / 8)
    share = np.diff(edges) * ripples / np.sin(np.pi * cycles / (2 * nyquist)) ** 2
    return cycles / block_s, share / share.sum()


@kernel
def _block_differences(
    sums: np.ndarray, hits: np.ndarray, bounds: np.ndarray, full: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(stretches, octaves): Σ difference² / its variance in samples, and of how many pairs.

    The sums and hits are overwritten.
    """
    squares, pairs = np.zeros((full.size, _OCTAVES)), np.zeros((full.size, _OCTAVES))
    for row in range(full.size):
        y, h = sums[bounds[row] : bounds[row + 1]], hits[bounds[row] : bounds[row + 1]]
        for octave in range(_OCTAVES):
            least, total, count = full[row] * 2**octave, 0.0, 0
            for k in range(y.size >> (octave + 1)):
                a, b = 2 * k, 2 * k + 1
                if min(h[a], h[b]) >= least:
                    total += (y[a] * h[b] - y[b] * h[a]) ** 2 / (h[a] * h[b] * (h[a] + h[b]))
                    count += 1
                y[k], h[k] = y[a] + y[b], h[a] + h[b]
            squares[row, octave], pairs[row, octave] = total, count
    return squares, pairs
