"""A first look at the scan and the noise, from one stretch of one detector's samples."""

from itertools import pairwise

import numpy as np

from polkapix.checks.plate import Track, directions
from polkapix.checks.suitability import FEWEST_TURNS, Survey
from polkapix.rings.rings import WIDEST_CIRCLE_RAD

_FEWEST_SAMPLES, _MOST_RINGS = 16, 32
_FEWEST_MODES, _SLOPES = 100, (1.0, 1.5, 2.0)
# Of the log-likelihood: what a knee must gain over white noise.
_EVIDENCE = 15.0


def survey(
    time: np.ndarray, ring: np.ndarray | None, track: Track, is_skyless: bool
) -> Survey | None:
    """`is_skyless` says that the signal is a difference, with no intensity. None if too few."""
    good = np.isfinite(track.signal) & np.isfinite(track.theta) & np.isfinite(track.phi)
    good &= True if track.flag is None else ~track.flag
    if good.sum() < _FEWEST_SAMPLES:
        return None
    interval = float(np.median(np.diff(time)))
    gaps = np.diff(time) > 10 * interval
    breaks = gaps if ring is None else gaps | (np.diff(ring) != 0)
    rings = _longest(breaks, good if ring is None else good & (ring >= 0))
    if not rings:
        return None
    sight = np.zeros((time.size, 3))
    sight[good] = directions(track.theta[good], track.phi[good])
    fitted = [(at, *_nearest_circle(sight[at])) for at in rings]
    wander = float(np.median([strays for _, _, strays in fitted]))
    circles = [
        (at, turn)
        for at, turn, strays in fitted
        if strays <= WIDEST_CIRCLE_RAD and np.ptp(turn) > FEWEST_TURNS
    ]
    if 2 * len(circles) > len(rings):
        spin_hz = float(np.median([np.ptp(turn) / np.ptp(time[at]) for at, turn in circles]))
        noise = [
            (at, _less_turn(_less_dipole(track.signal[at], sight[at]), turn, spin_hz * interval))
            for at, turn in circles
            if np.ptp(turn) > 2
        ]
        knee, alpha = _knee(noise, interval)
        ring_s = float(np.median([np.ptp(time[at]) for at, _ in circles]))
        return Survey(spin_hz, knee, interval, wander, alpha, ring_s)
    stretches = _longest(gaps, good) if is_skyless else []
    noise = [(at, _less_dipole(track.signal[at], sight[at])) for at in stretches]
    return Survey(None, _knee(noise, interval)[0], interval, wander)


def _longest(breaks: np.ndarray, good: np.ndarray) -> list[np.ndarray]:
    """The good samples of the longer parts between the breaks."""
    ends = pairwise([0, *np.flatnonzero(breaks) + 1, good.size])
    parts = [first + np.flatnonzero(good[first:last]) for first, last in ends]
    least = max(_FEWEST_SAMPLES, max(part.size for part in parts) / 2)
    return [part for part in parts if part.size >= least][:_MOST_RINGS]


def _nearest_circle(sight: np.ndarray) -> tuple[np.ndarray, float]:
    """The phases on it, in turns, and how far the samples stray from it."""
    axis, *across = np.linalg.eigh(np.cov(sight.T))[1].T
    radius = np.arccos(np.clip(sight @ axis, -1, 1))
    turns = np.unwrap(np.arctan2(sight @ across[0], sight @ across[1])) / (2 * np.pi)
    return turns, np.ptp(np.quantile(radius, [0.01, 0.99])) / 2


def _less_dipole(signal: np.ndarray, sight: np.ndarray) -> np.ndarray:
    columns, centred = sight - sight.mean(axis=0), signal - signal.mean()
    return centred - columns @ np.linalg.lstsq(columns, centred, rcond=1e-4)[0]


def _less_turn(signal: np.ndarray, turns: np.ndarray, step: float) -> np.ndarray:
    """Without what repeats from turn to turn, which is the sky."""
    place = np.unique((turns % 1 / step).astype(np.int64), return_inverse=True)[1]
    return signal - (np.bincount(place, signal) / np.bincount(place))[place]


def _knee(
    noise: list[tuple[np.ndarray, np.ndarray]], interval: float
) -> tuple[float | None, float]:
    """With its slope: the likeliest on a grid, from each part's sample numbers and values."""
    spectra = []
    for at, values in noise:
        filled = np.interp(np.arange(at[0], at[-1] + 1), at, values)
        power = np.abs(np.fft.rfft(filled * np.hanning(filled.size))) ** 2 / filled.size
        spectra.append([np.fft.rfftfreq(filled.size, interval)[2:], power[2:]])
    if sum(len(power) for _, power in spectra) < _FEWEST_MODES:
        return None, 0.0
    frequency, power = np.concatenate(spectra, axis=1)
    if not power.any():
        return 0.0, 0.0
    band = np.unique(np.floor(8 * np.log(frequency)), return_inverse=True)[1]
    modes = np.bincount(band)
    frequency, power = (np.bincount(band, each) / modes for each in (frequency, power))
    knees = np.append(0, np.geomspace(frequency[0], frequency[-1], 60))
    shape = np.hypot(1, knees[:, None] / frequency) ** np.reshape(_SLOPES, (-1, 1, 1))
    # The window leaves about every second mode independent.
    cost = (np.log(shape) @ modes + modes.sum() * np.log((power / shape) @ modes)) / 2
    slope, knee = divmod(int(cost.argmin()), knees.size)
    return float(knees[knee] * (cost[0, 0] - cost.min() > _EVIDENCE)), _SLOPES[slope]
