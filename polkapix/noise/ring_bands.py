"""The power of the residuals at each harmonic of the spin, for rings that repeat a circle.

The map has taken up some of each ring's noise, and has handed it some of the others'; a mask mixes
the harmonics. Noise of the fitted spectra, drawn and put through the same fit, measures all that.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals
from polkapix.fit.solvers import conjugate_gradient
from polkapix.model.circles import is_circle, require_circles, spin_frequency
from polkapix.model.gains import Gains
from polkapix.noise.bands import Bands
from polkapix.noise.fit import SpectrumFit
from polkapix.noise.folded import MOST_HARMONICS, Folding
from polkapix.noise.layout import Layout
from polkapix.noise.shared import PARTS, Series
from polkapix.noise.windows import harmonic_response
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.weights.loudness import is_noiseless, relative_variances

# Beyond this many harmonics for each unit of nside, pixels pass under half of the power.
_HARMONICS_AN_NSIDE = 3
_LEAST_HARMONICS = 10
# Over the mean of all rings: one harmonic, or a ring's mean of them, that no noise would give.
_WILD_HARMONIC, _WILD_RING = 40.0, 8.0
_DRAWS, _DRAWN_ENTRIES = 4, 2e7
_OFFSET_TOLERANCE = 0.02
# How well the windows describe a harmonic, and smooth shapes what the pixels add to it.
_WINDOW_ERROR, _BLUR_ERROR = 0.02, 0.15
# Any steeper noise reaches the harmonics mostly as the sawtooth of a ring's ends, with this slope.
_STEEPEST = 2.0


@dataclass(frozen=True)
class _Chosen:
    """A detector's rings that are measured.

    scale: by ring, from K² to the detector's σ².
    hits: of a ring, on average.
    kept: the share of a ring's white noise that the map leaves in it.
    variance, white_variance: of the residual entries, and what a white noise of σ would give.
    """

    rows: np.ndarray
    scale: np.ndarray
    hits: float
    kept: float
    variance: float
    white_variance: float

    def mean(self, powers: np.ndarray, hits: np.ndarray) -> np.ndarray:
        return self.scale @ powers[self.rows] / hits[self.rows].sum()


class Harmonics(Layout):
    def __init__(
        self, destriper: Destriper, solution: Solution, residuals: Residuals | None
    ) -> None:
        """`residuals` are the solution's, if they are at hand."""
        ring_list, gains = solution.ring_list, solution.gains
        require_circles(ring_list, "destriping.noise", "Leave it out")
        residuals = residuals or Residuals.of(destriper, solution.instrument, solution.offsets)
        self._ring_list, self._max_steps = ring_list, destriper.max_steps
        self._operator = operator = residuals.operator
        self._folding = folding = Folding(residuals.entries, _harmonic_count(residuals))
        powers, arcs = folding.powers(residuals.values), folding.arcs(PARTS)
        squares = residuals.entries.ring_sums(residuals.values, residuals.values)
        self._unit = unit = np.nan_to_num((gains.sigma[ring_list.detector] * gains.inverse) ** 2)
        self._chosen: dict[int, _Chosen] = {}
        self._relative, self._raw = np.ones(len(ring_list)), {}
        usable = is_circle(ring_list) & (operator.diagonal > 0) & powers.all(axis=1)
        for d in range(len(ring_list.names)):
            own = ring_list.of(d)
            self._relative[own] = relative_variances(ring_list.table[own])
            rows = own.start + np.flatnonzero(usable[own] & (self._relative[own] == 1))
            if rows.size and not is_noiseless(ring_list.table[own]):
                rows = rows[_tame(powers[rows] / (unit[rows] * operator.hits[rows])[:, None])]
                free = (operator.diagonal[rows] / operator.weight[rows]).sum()
                totals = free, squares[rows] @ (1 / unit[rows]), operator.freedom[rows].sum()
                self._chosen[d] = _Chosen(
                    rows,
                    1 / unit[rows],
                    ring_list.table["hits"][rows].mean(),
                    *np.divide(totals, operator.hits[rows].sum()),
                )
                self._raw[d] = _bands(folding, operator, gains, self._chosen[d], powers)
        self.bands = dict(self._raw)
        self.absorbed = 1 - min((own.kept for own in self._chosen.values()), default=1)
        self._values, hits = np.ones(len(residuals.entries)), ring_list.table["hits"]
        powers, self._arc_hits = folding.powers(self._values), folding.arcs(PARTS)
        self._combs = {
            d: powers[own.rows].sum(axis=0) / hits[own.rows].sum()
            for d, own in self._chosen.items()
        }
        self.series = self._series(arcs)

    def corrections(self, fits: Mapping[int, SpectrumFit]) -> Iterator[None]:
        ring_list, count = self._ring_list, self._folding.count
        white, waves = np.zeros(len(ring_list)), np.zeros((len(ring_list), count))
        by_hit = self._unit / np.maximum(ring_list.table["hits"], 1)
        for draws in _rounds(self._folding.entries.in_whole[1]):
            for d, own in self._chosen.items():
                white[ring_list.of(d)], waves[ring_list.of(d)] = _stand_in(
                    own, self.bands[d], fits[d]
                )
            drawn = self._drawn(white * self._relative * self._unit, waves * by_hit[:, None], draws)
            for d, own in self._chosen.items():
                raw, bands = self._raw[d], self.bands[d]
                background = _background(own, bands, fits[d], self._combs[d], *drawn[d])
                modes = _modes(raw, bands, fits[d], draws)
                self.bands[d] = replace(raw, background=background, modes=modes)
            yield
        self.drawn_series = self._series(self._folding.arcs(PARTS))

    def _drawn(self, white: np.ndarray, waves: np.ndarray, draws: int) -> dict[int, np.ndarray]:
        """By detector: such noise's powers before the sky and the offsets are fitted, and after."""
        folding, operator, values = self._folding, self._operator, self._values
        hits, random = self._ring_list.table["hits"], np.random.default_rng(0)
        means = {d: np.zeros((2, folding.count)) for d in self._chosen}
        for _ in range(draws):
            folding.draw(random, white, waves, values)
            powers = folding.powers(values)
            for d, own in self._chosen.items():
                means[d][0] += own.mean(powers, hits) / draws
            b = operator.remove_sky(values)
            offsets = conjugate_gradient(operator, b, 0 * b, _OFFSET_TOLERANCE, self._max_steps).x
            operator.subtract(offsets, values)
            operator.remove_sky(values)
            powers = folding.powers(values)
            for d, own in self._chosen.items():
                means[d][1] += own.mean(powers, operator.hits) / own.kept / draws
        return means

    def _series(self, arcs: np.ndarray) -> dict[int, Series]:
        rank, rings = self._ring_list.rank, self._ring_list.ring_numbers.size
        stride, series = -(-rings // Series.RUNS), {}
        for d, own in self._chosen.items():
            rows, both = (
                own.rows[rank[own.rows] % stride == 0],
                np.zeros((2, rings // stride + 1, PARTS)),
            )
            both[:, rank[rows] // stride] = arcs[rows], self._arc_hits[rows]
            series[d] = Series.of(*both)
        return series


def _harmonic_count(residuals: Residuals) -> int:
    ring_list, nside = residuals.ring_list, residuals.entries.nside
    circles = is_circle(ring_list)
    table = ring_list.table[circles]
    step = np.median(spin_frequency(ring_list)[circles] * table["sample_interval"])
    return resolved_harmonics(nside, np.median(np.sin(table["opening"])), step)


def resolved_harmonics(nside: int, radius: float, turns_a_sample: float) -> int:
    by_pixels = int(_HARMONICS_AN_NSIDE * nside * radius + 0.5)
    by_samples = int(0.45 / turns_a_sample)
    if min(by_pixels, by_samples) < _LEAST_HARMONICS:
        cure = "Raise destriping.nside, or give" if by_pixels < by_samples else "Give"
        raise PolkapixError(
            f"destriping.noise: at nside {nside} these rings resolve {min(by_pixels, by_samples)} "
            f"harmonics of the spin, and measuring the noise takes {_LEAST_HARMONICS}. {cure} the "
            "spectrum, as in {alpha: 1.5, f_knee: 0.2}"
        )
    return min(by_pixels, by_samples, MOST_HARMONICS)


def _tame(powers: np.ndarray) -> np.ndarray:
    """The rings that hold no glitch or jump."""
    ratio = powers / (np.median(powers, axis=0) / np.log(2))
    tame = (ratio.max(axis=1) < _WILD_HARMONIC) & (ratio.mean(axis=1) < _WILD_RING)
    return tame if tame.any() else ~tame


def _bands(
    folding: Folding, operator: OffsetOperator, gains: Gains, chosen: _Chosen, powers: np.ndarray
) -> Bands:
    ring_list, rows, k = folding.entries.ring_list, chosen.rows, np.arange(1, folding.count + 1)
    table = ring_list.table[rows]
    spins = table["spin_rate"] / (2 * np.pi)
    spin = float(np.median(spins))
    hits, interval = operator.hits[rows], float(np.median(table["sample_interval"]))
    by_ring = powers[rows] * (chosen.scale / hits / chosen.kept)[:, None]
    if gains.covariance is not None:
        # Each gain has fitted one of the two modes that a ring has at the spin frequency.
        by_ring[:, 0] /= 1 - np.unique(gains.step[rows]).size / (2 * rows.size)

    # A sample's phase is taken for its pixel's. That costs a harmonic some of its power, and gives
    # it some of all slower noise, by an amount that depends on how the turns sample the pixels.
    pixel = np.sqrt(np.pi / 3) / folding.entries.nside / np.median(np.sin(table["opening"]))
    passed = np.exp(-(k**2) * (pixel**2 + (2 * np.pi / folding.bins) ** 2) / 12)
    blur = (1 - passed) / (1 - passed[-1])
    # Each ring keeps its own number of turns.
    duration = (table["stop"] - table["start"] + interval) * spins / spin
    response = harmonic_response(spin, duration, k.size)
    modes = np.full(k.size, 1 / (hits @ hits / hits.sum() ** 2 + _WINDOW_ERROR**2))
    bands = Bands.of_rings(
        spin * k, by_ring, hits[:, None], modes, passed[:, None] * response, True
    )
    return replace(bands, free=np.column_stack([blur, blur**2]), steepest=_STEEPEST)


def _rounds(entries: int) -> list[int]:
    """The draws of each. The first only brings the spectra near; many rings need few draws."""
    draws = min(int(_DRAWN_ENTRIES / entries), _DRAWS)
    return [1, draws] if draws else [1]


def _aliases(comb: np.ndarray, own: _Chosen, excess: np.ndarray) -> np.ndarray:
    """What each harmonic gets from the others, since hits at pixels' centres are uneven in phase.

    comb: the power of a constant, at harmonics 1, 2, …
    """
    k, comb = np.arange(1, excess.size + 1), np.append(0, comb)
    mixing = comb[np.abs(k - k[:, None])] + comb[np.minimum(k + k[:, None], excess.size)]
    return mixing @ excess / own.hits


def _background(
    own: _Chosen,
    bands: Bands,
    fit: SpectrumFit,
    comb: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> np.ndarray:
    """The aliases, and what fitting the sky and the offsets added to the draws."""
    aliases = _aliases(comb, own, fit.spectrum.level * (bands.of(fit.spectrum) - 1))
    # The map takes a share of a ring's own power, in which the draws are not quite the data.
    unlike = before - (fit.model[: comb.size] - bands.background) - aliases
    return aliases + after - before + (1 - own.kept) * unlike


def _modes(plain: Bands, bands: Bands, fit: SpectrumFit, draws: int) -> np.ndarray:
    """Fewer, for the draws' scatter, which mostly cancels, and for the roughness of the blur."""
    model = fit.model[: bands.power.size]
    blur = model - bands.background - fit.spectrum.level * bands.of(fit.spectrum) - fit.floor
    added = 0.4 / draws / plain.modes + (_BLUR_ERROR * blur / model) ** 2
    return np.maximum(1 / (1 / plain.modes + added), 1)


def _stand_in(own: _Chosen, bands: Bands, fit: SpectrumFit) -> tuple[float, np.ndarray]:
    """A white level, and each harmonic's power above it, for noise that leaks as the data's does.

    What the entries hold beyond the measured harmonics looks white to the rings that cross them.
    """
    flat = fit.spectrum.level + fit.floor
    above_flat = (own.variance - flat * own.white_variance) / own.kept
    rest = max(above_flat - 2 * (bands.power - flat).sum() / own.hits, 0)
    excess = np.maximum(fit.model[: bands.power.size] - bands.background - flat, 0)
    return flat + rest * own.kept / own.white_variance, excess
