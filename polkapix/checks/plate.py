"""Finding a rotating half-wave plate that the timelines do not declare.

Its modulation averages out within an entry, so only the samples show it. It moves the polarized
sky to four times the plate's rate, where the scan spreads it into a hump of a few tens of
multipoles. The rest of the sky, and noise, only fall with frequency, and an instrument's lines are
narrow. So we look for a hump with two shoulders, in pieces of signal that each cover 4π of sky.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MOST_PIECES = 256
PROBE_SAMPLES = 64
LOST = "so Q and U would be lost"
_MOST_SAMPLES, _SHORTEST_PIECE, _LONGEST_PIECE, _FEWEST_PIECES = 1 << 21, 128, 1 << 15, 8
# Pieces whose circles lie this close see one sky, and would count it twice.
_SAME_CIRCLE_RAD = 0.04
# In bins of the spectrum, each about half a multipole. A narrow line stays within the core.
_HALF_WIDTHS, _CORE = (8, 16, 32), 2
# A hump's least log-contrast and significance; that of each shoulder; and what the window leaks.
_LEAST_CONTRAST, _SIGMAS, _SHOULDER_SIGMAS, _LEAKAGE = 0.2, 6.0, 3.0, 3e-3
# A fill value's square would overflow.
_LARGEST_STEP = 1e100


class Track(Protocol):
    """Samples, with the ψ that the sky is thought to see."""

    @property
    def signal(self) -> np.ndarray: ...
    @property
    def theta(self) -> np.ndarray: ...
    @property
    def phi(self) -> np.ndarray: ...
    @property
    def psi(self) -> np.ndarray: ...
    @property
    def flag(self) -> np.ndarray | None: ...


class Hump(NamedTuple):
    frequency_hz: float
    contrast: float
    sigmas: float


def directions(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    sine = np.sin(theta)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)], axis=-1)


def _pace(time: np.ndarray, track: Track) -> np.ndarray:
    """From a sample to the next, typically: the step on the sky, the turn of ψ, and the time."""
    rows = slice(time.size // 2, time.size // 2 + PROBE_SAMPLES)
    with np.errstate(invalid="ignore"):
        chords = np.diff(directions(track.theta[rows], track.phi[rows]), axis=0)
        moves = np.linalg.norm(chords, axis=1), np.abs(np.sin(np.diff(track.psi[rows])))
    steps = np.array([*moves, np.diff(time[rows])])
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    return np.sort(steps)[:, steps.shape[1] // 2] if steps.size else np.zeros(3)


def turns_fast(time: np.ndarray, track: Track) -> bool:
    step, turn, _ = _pace(time, track)
    return bool(turn > 10 * step)


class PlateSearch:
    """Gathers the spectra of pieces of `length` + 1 samples, from any detectors of one scan."""

    def __init__(self) -> None:
        self.length, self._interval = 0, 0.0
        self._spectra: list[np.ndarray] = []
        self._circles: set[tuple[float, ...]] = set()

    def applies_to(self, time: np.ndarray, track: Track) -> bool:
        """Not if ψ already turns much faster than the scan, or if the samples are too sparse."""
        step, _, interval = _pace(time, track)
        if not 0 < step < 4 * np.pi / _SHORTEST_PIECE or turns_fast(time, track):
            return False
        if not self.length:
            wanted = min(4 * np.pi / step, _LONGEST_PIECE)
            grain = 2 ** int(np.log2(wanted) - 2)
            self.length, self._interval = grain * round(wanted / grain), float(interval)
        return bool(abs(interval / self._interval - 1) < 0.01)

    def starts(self, samples: int, share: float) -> np.ndarray:
        """Of pieces spread over that many samples, which may take that share of the search."""
        allowed = min(MOST_PIECES, _MOST_SAMPLES // self.length)
        count = min(int(np.ceil(share * allowed)), samples // (self.length + 1))
        return np.arange(count) * (samples // max(count, 1))

    def add(self, time: np.ndarray, track: Track, starts: np.ndarray) -> None:
        length = self.length
        span = (time[starts + length] - time[starts]) / (length * self._interval)
        starts = self._on_new_circles(track, starts[np.abs(span - 1) < 0.01])
        if not starts.size:
            return
        # Differences whiten the signal, so that little of the dipole leaks, and none of a flag.
        with np.errstate(invalid="ignore"):
            steps = np.diff(sliding_window_view(track.signal, length + 1)[starts])
        bad = ~(np.abs(steps) < _LARGEST_STEP)
        if track.flag is not None:
            flags = sliding_window_view(track.flag, length + 1)[starts]
            bad |= flags[:, 1:] | flags[:, :-1]
        steps[bad] = 0
        steps = steps[(bad.mean(axis=1) < 0.2) & steps.any(axis=1)]
        modes = np.fft.rfft(steps * np.hanning(length))[:, 1:]
        response = np.sin(np.pi * np.arange(1, modes.shape[1] + 1) / length) ** 2
        self._spectra.append((modes.real**2 + modes.imag**2) / response)

    def _on_new_circles(self, track: Track, starts: np.ndarray) -> np.ndarray:
        at = starts + np.array([[0], [self.length // 8], [self.length // 4]])
        with np.errstate(invalid="ignore", divide="ignore"):
            a, b, c = directions(track.theta[at], track.phi[at])
            axes = np.cross(b - a, c - a)
            axes /= (np.linalg.norm(axes, axis=1) * np.sign(axes @ [0.31, 0.47, 0.83]))[:, None]
        known = np.isfinite(axes).all(axis=1)
        cells = map(tuple, np.rint(axes[known] / _SAME_CIRCLE_RAD).tolist())
        found = dict(zip(cells, starts[known].tolist(), strict=True))
        new = [start for cell, start in found.items() if cell not in self._circles]
        self._circles.update(found)
        return np.array(new, np.intp)

    def hump(self) -> Hump | None:
        if sum(map(len, self._spectra)) < _FEWEST_PIECES:
            return None
        spectra = np.concatenate(self._spectra)
        # Summed from the faint end, which would otherwise be lost in rounding.
        above = np.cumsum(np.pad(spectra, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
        for width in _HALF_WIDTHS:
            if found := _humps(spectra, above, width):
                sigmas, contrast, centre = max(found)
                hertz = (centre + 1) / (self.length * self._interval)
                return Hump(hertz, float(np.exp(contrast)), sigmas)
        return None

    def warning(self, cure: str) -> str | None:
        if (hump := self.hump()) is None:
            return None
        return (
            f"the signal has {hump.contrast:.2g} times more power near {hump.frequency_hz:.3g} Hz "
            f"than on either side, as if through a half-wave plate at {15 * hump.frequency_hz:.3g} "
            f"rpm, but ψ does not turn with one, {LOST}: {cure}"
        )


def _humps(spectra: np.ndarray, above: np.ndarray, width: int) -> list[tuple[float, float, int]]:
    """Significance, log-contrast and bin of each. above[:, k] sums the spectra from bin k on."""
    count, bins = spectra.shape
    centres = np.arange(4 * width + _CORE, bins - 3 * width, width // 4)
    if not centres.size:
        return []

    def level(first: int, last: int) -> np.ndarray:
        low, high = centres + first, np.minimum(centres + last, bins)
        return np.maximum((above[:, low] - above[:, high]) / (high - low), 1e-300)

    sides = level(-width, -_CORE), level(_CORE + 1, width + 1)
    flanks = np.log([level(-4 * width, -2 * width), level(2 * width, 4 * width)])
    flank = np.where(flanks[0].mean(axis=0) > flanks[1].mean(axis=0), *flanks)

    def contrast(shoulder: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        ratio = np.log(shoulder) - flank
        # The window leaves about every second bin independent.
        scatter = np.maximum(ratio.std(axis=0), np.sqrt(2 / size + 1 / width))
        return ratio.mean(axis=0), ratio.mean(axis=0) * np.sqrt(count - 1) / scatter

    height, sigmas = contrast((sides[0] + sides[1]) / 2, 2 * (width - _CORE))
    found = (height > _LEAST_CONTRAST) & (sigmas > _SIGMAS)
    if not found.any():
        return []
    typical = np.log(np.maximum(spectra, 1e-300)).mean(axis=0)
    peak = sliding_window_view(typical, 2 * width + 1)[centres - width].max(axis=1)
    for side in sides:
        found &= contrast(side, width - _CORE)[1] > _SHOULDER_SIGMAS
        found &= np.log(side).mean(axis=0) > peak + np.log(_LEAKAGE)
    return list(zip(*(each[found].tolist() for each in (sigmas, height, centres)), strict=True))
