"""The power of the residuals in octaves of time, for short baselines.

One offset for each stretch would leave stripes in the map, and so in the residuals. The sky is
therefore fitted anew, with a rough prior. Noise of the fitted spectra, drawn and put through the
same fit, measures what that map has absorbed of each band.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.model.baseline_prior import precision_spectrum
from polkapix.model.spectrum import NoiseSpectrum, usual_spectrum
from polkapix.model.terms import Model
from polkapix.model.views import TableView
from polkapix.noise.bands import Bands
from polkapix.noise.fit import SpectrumFit
from polkapix.noise.haar import block_differences, block_response
from polkapix.noise.layout import Layout
from polkapix.noise.shared import PARTS, Series
from polkapix.operators.coadd import stokes_shape
from polkapix.rings.samples import GOLDEN
from polkapix.rings.stretches import grid_index
from polkapix.weights.loudness import is_noiseless, rate_groups, relative_variances

_LEAST_PAIRS, _LEAST_OCTAVES = 24, 3
_TOLERANCE = 0.03
# Noise this far above the prior has leaked into the map.
_ABOVE_PRIOR = 8.0
# What the map absorbs: too little to draw for, and enough to draw twice.
_SLIGHT, _LARGE = 0.02, 0.12
_CORRECTION_ERROR = 0.1
# Over the median of all stretches, and in standard errors: a power that holds a jump or a glitch.
_WILD, _WILD_ERRORS = 2.0, 7.0


class Octaves(Layout):
    """With `quick`, the sky is that of the solution itself, which must have a prior."""

    def __init__(self, destriper: Destriper, solution: Solution, quick: bool) -> None:
        self._solution, self._ring_list = solution, solution.ring_list
        ring_list, gains, table = solution.ring_list, solution.gains, solution.ring_list.table
        self._destriper = destriper
        if not quick:
            usual = replace(usual_spectrum(ring_list.baseline_s), f_min=0)
            self._use_prior((usual,) * len(gains.names))
        self._operator = operator = self._destriper.last_operator(gains) or (
            self._destriper.operator(gains)
        )
        self._track, entries = destriper.sky.entries.track, destriper.sky.entries
        self._hits = self._track.level_hits(operator.used_map)
        self._unit = np.nan_to_num((gains.sigma[ring_list.detector] * gains.inverse) ** 2)
        self._relative, self._interval = np.ones(len(table)), np.ones(len(table))
        self._rows: dict[int, np.ndarray] = {}
        for d in range(len(gains.names)):
            own = ring_list.of(d)
            self._relative[own] = relative_variances(table[own])
            self._interval[own] = _intervals(table[own], ring_list.baseline_s)
            rows = own.start + np.flatnonzero(operator.active[own] & (self._relative[own] == 1))
            if rows.size and not is_noiseless(table[own]):
                self._rows[d] = rows
        # No band loses more than the map's share of the degrees of freedom.
        used = entries.share.summed(np.diff(entries.start)[operator.used_pixels].sum())
        self.absorbed = float(1 - operator.freedom.sum() / max(used, 1))
        self._measure(self._fitted_sums() if quick else self._solved_sums(self._data()))

    def corrections(self, fits: Mapping[int, SpectrumFit]) -> Iterator[None]:
        if any(self._above_prior(d, fit.spectrum) for d, fit in fits.items()):
            spectra = list(self._destriper.noise)
            for d, fit in fits.items():
                spectra[d] = fit.spectrum if self._above_prior(d, fit.spectrum) else spectra[d]
            self._use_prior(tuple(spectra))
            self._operator = self._destriper.operator(self._solution.gains)
            self._measure(self._solved_sums(self._data()))
            yield
        for seed in range(2 if self.absorbed > _SLIGHT else 0):
            largest = self._correct(fits, np.random.default_rng(seed))
            yield
            if largest < _LARGE:
                break

    def _use_prior(self, spectra: tuple[NoiseSpectrum, ...]) -> None:
        self._destriper = replace(self._destriper, noise=spectra, solver="cg", tolerance=_TOLERANCE)

    def _above_prior(self, d: int, spectrum: NoiseSpectrum) -> bool:
        """Only the fastest octaves count: the sky has little freedom in the others."""
        bands = self.bands[d]
        return bool(
            (bands.of(spectrum) / bands.of(self._destriper.noise[d]))[:7].max() > _ABOVE_PRIOR
        )

    def _data(self) -> np.ndarray:
        solution = self._solution
        model = Model(self._ring_list, solution.instrument, solution.offsets.relative)
        return model.remainder(self._track)

    def _solved_sums(self, values: np.ndarray) -> np.ndarray:
        """By baseline, Σ hits · (value − the sky fitted under the prior). The values are lost."""
        operator = self._operator
        b = operator.remove_sky(values)
        levels = self._destriper.solve(operator, b, np.zeros(b.size)).x
        operator.subtract(levels, values)
        operator.remove_sky(values)
        levels *= self._hits
        return np.add(levels, self._track.level_sums(values), out=levels)

    def _fitted_sums(self) -> np.ndarray:
        """The same, with no pass over the entries: a level leaves what its prior holds back."""
        levels = np.asarray(self._solution.offsets.within, float)
        sums = levels * self._hits
        self._operator.terms.add_prior(np.ones(len(self._ring_list)), levels, sums)
        return sums

    def _powers(self, sums: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
        """(stretches, octaves): the mean square of the differences, and their count."""
        rows, bounds = self._rows[d], self._track.bounds
        samples = np.maximum(self._ring_list.baseline_s / self._interval[rows], 1)
        own = block_differences(sums, self._hits, bounds[rows], bounds[rows + 1], samples)
        squares, pairs = self._track.share.summed(np.array(own))
        return squares / pairs.clip(1) / self._unit[rows, None], pairs

    def _measure(self, sums: np.ndarray) -> None:
        self._raw, self._pairs, self.bands = {}, {}, {}
        for d in self._rows:
            power, pairs = self._powers(sums, d)
            pairs = pairs * _tame(power, pairs)
            octaves = int(np.cumprod(pairs.sum(axis=0) >= _LEAST_PAIRS).sum())
            if octaves < _LEAST_OCTAVES:
                raise PolkapixError(
                    f"destriping.noise: {self._ring_list.names[d]} has too few unflagged baselines "
                    "in a row to measure its noise. Give the spectrum, as in "
                    "{alpha: 1, f_knee: 0.03}"
                )
            pairs = self._pairs[d] = pairs[:, :octaves]
            response, error = self._response(d)
            frequency = 0.4 / self._ring_list.baseline_s / 2.0 ** np.arange(octaves)
            modes = 1 / (2 / pairs.sum(axis=0) + error**2)
            self._raw[d] = Bands.of_rings(
                frequency, power[:, :octaves], pairs, modes, response, True
            )
            self.bands[d] = _divided(self._raw[d], 1 - self.absorbed / 4, self.absorbed / 4)
        self.series = self._series(sums)

    def _response(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        rows, bounds, pairs = self._rows[d], self._ring_list.segment_bounds, self._pairs[d]
        response, variance, hits = np.zeros(1), np.zeros(1), partial(self._track.at, self._hits)
        for interval in np.unique(self._interval[rows]).tolist():
            own = self._interval[rows] == interval
            share = pairs[own].sum(axis=0) / pairs.sum(axis=0)
            stretches = bounds[rows[own]], bounds[rows[own] + 1]
            part, error = block_response(
                hits, *stretches, share.size, self._ring_list.baseline_s, interval
            )
            response, variance = response + share[:, None] * part, variance + (share * error) ** 2
        return response, np.sqrt(variance)

    def _correct(self, fits: Mapping[int, SpectrumFit], random: np.random.Generator) -> float:
        """Returns the largest share that a well-measured band has lost or gained."""
        values, before = self._drawn(fits, random)
        after, largest = self._solved_sums(values), 0.0
        for d, pairs in self._pairs.items():
            drawn, left = (
                (self._powers(sums, d)[0][:, : pairs.shape[1]] * pairs).sum(axis=0)
                for sums in (before, after)
            )
            kept = left / drawn
            self.bands[d] = _divided(self._raw[d], kept, _CORRECTION_ERROR * (1 - kept))
            largest = max(largest, np.abs(1 - kept[: _LEAST_OCTAVES + 2]).max())
        self.drawn_series = self._series(after)
        return largest

    def _drawn(
        self, fits: Mapping[int, SpectrumFit], random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Noise for the entries, and its sums by baseline."""
        ring_list, bounds = self._ring_list, self._track.bounds
        sigma, drift = np.zeros(len(ring_list)), np.zeros(bounds[-1])
        radians, seed, held = (
            np.geomspace(1e-5, np.pi, 100),
            random.integers(2**63),
            np.diff(bounds),
        )
        for d, fit in fits.items():
            own = ring_list.of(d)
            sigma[own] = np.sqrt(fit.spectrum.level * (self._unit * self._relative)[own])
            for interval in np.unique(self._interval[own]) if fit.spectrum.f_knee else ():
                precision = precision_spectrum(
                    fit.spectrum, ring_list.baseline_s, interval, radians
                )
                size = np.log(min(interval / ring_list.baseline_s, 1) / precision) / 2
                for row in own.start + np.flatnonzero(
                    held[own] * (self._interval[own] == interval)
                ):
                    part, draws = (
                        drift[bounds[row] : bounds[row + 1]],
                        np.random.default_rng([seed, row]),
                    )
                    part[:] = sigma[row] * _coloured(draws, part.size, np.log(radians), size)
        self._track.draw_normal(random, values := np.empty(len(self._track)))

        def scale(view: TableView, out: np.ndarray) -> None:
            out *= sigma[view.ring_row] / np.sqrt(view.hits, dtype=np.float32)

        self._track.fill(scale, values)
        self._operator.subtract(drift, values)
        used = self._operator.used_map
        self._track.subtract_sky(np.zeros(stokes_shape(used.size, ())), used, values)
        return values, self._track.level_sums(values)

    def _series(self, sums: np.ndarray) -> dict[int, Series]:
        """Runs of baselines at the same times for all detectors."""
        ring_list, bounds = self._ring_list, self._ring_list.segment_bounds
        first = grid_index(ring_list.table["start"], ring_list.baseline_s)
        spread = (np.arange(Series.RUNS) * GOLDEN % 1 * bounds[-1]).astype(np.int64)
        row = np.searchsorted(bounds, spread, "right") - 1
        times = np.unique((first[row] + spread - bounds[row]) // PARTS)[:, None] * PARTS
        times, series, at = times + np.arange(PARTS), {}, self._track.at
        for d, rows in self._rows.items():
            row = rows[np.searchsorted(first[rows], times[:, :1], "right").clip(1) - 1]
            place = bounds[row] + times - first[row]
            inside = (place >= bounds[row]) & (place < bounds[row + 1])
            place = place * inside
            series[d] = Series.of(at(sums, place), at(self._hits, place) * inside)
        return series


def _intervals(table: np.ndarray, baseline_s: float) -> np.ndarray:
    """By stretch, the time between samples at its rate."""
    group, intervals = rate_groups(table), np.full(len(table), baseline_s, float)
    for label in np.unique(group):
        if (own := table["sample_interval"][group == label]).any():
            intervals[group == label] = np.median(own[own > 0])
    return intervals


def _tame(power: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    spread = 2 / (9 * pairs.clip(1))
    # Scaled so that the median of χ² is its mean.
    ordered = np.sort(np.where(pairs > 0, power / (1 - spread) ** 3, np.inf), axis=0)
    usual = ordered[(pairs > 0).sum(axis=0) // 2, np.arange(pairs.shape[1])]
    return np.asarray(power <= usual * np.maximum((1 + _WILD_ERRORS * spread**0.5) ** 3, _WILD))


def _divided(bands: Bands, kept: np.ndarray | float, error: np.ndarray | float) -> Bands:
    """What the map takes of a band, or adds to it, is as uncertain in the draw as in the data."""
    variance = 1 / (bands.modes * np.minimum(kept, 1 / kept) ** 2) + (error / kept) ** 2
    return replace(bands, power=bands.power / kept, misses=bands.misses / kept, modes=1 / variance)


def _coloured(
    random: np.random.Generator, count: int, log_radians: np.ndarray, log_size: np.ndarray
) -> np.ndarray:
    half = 1 << (max(count, 2) - 1).bit_length() - 1
    size = np.exp(np.interp(np.log(np.arange(1, half + 1) * np.pi / half), log_radians, log_size))
    waves = random.standard_normal(2 * half).view(complex) * size
    return np.fft.irfft(np.append(0, waves) * np.sqrt(half))[:count]
