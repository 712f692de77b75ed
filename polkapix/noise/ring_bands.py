"""The power of the residuals at each harmonic of the spin, for rings that repeat a circle.

The map has taken up some of each ring's noise, and has handed it some of the others'; a mask mixes
the harmonics. Noise of the fitted spectra, drawn and put through the same fit, measures all that.
The steps between samples, from which ring-making has differenced the sky, make one more band.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.noise.bands import Bands
from polkapix.noise.fit import SpectrumFit, fit_spectra
from polkapix.noise.folded import MOST_HARMONICS, Folding
from polkapix.noise.windows import harmonic_response, step_response
from polkapix.rings.loudness import is_noiseless, relative_variances
from polkapix.solve.circles import is_circle, require_circles, spin_frequency
from polkapix.solve.gains import Gains
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.residuals import Residuals
from polkapix.solve.solvers import conjugate_gradient

# Beyond this many harmonics for each unit of nside, pixels pass under half of the power.
_HARMONICS_AN_NSIDE = 3
_LEAST_HARMONICS = 10
# Over the mean of all rings: one harmonic, or a ring's mean of them, that no noise would give.
_WILD_HARMONIC, _WILD_RING = 40.0, 8.0
_RUNS_OF_RINGS, _LEAST_RUNS = 48, 8
_DRAWS, _DRAWN_ENTRIES = 4, 2e7
_OFFSET_TOLERANCE = 0.02
# How well the windows describe a harmonic, and smooth shapes what the pixels add to it.
_WINDOW_ERROR, _BLUR_ERROR = 0.02, 0.15
# Any steeper noise reaches the harmonics mostly as the sawtooth of a ring's ends, with this slope.
_STEEPEST = 2.0


@dataclass(frozen=True)
class _Chosen:
    """A detector's baselines that are measured.

    scale: by baseline, from K² to the detector's σ².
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


def measure_on_rings(
    residuals: Residuals, gains: Gains, max_steps: int
) -> dict[int, tuple[Bands, SpectrumFit]]:
    """By detector, in units of its σ² in `gains`; nothing for one that has no noise to measure.

    The residuals' values are overwritten.
    """
    baselines, operator = residuals.baselines, residuals.operator
    require_circles(baselines, "destriping.noise", "Leave it out")
    folding = Folding(residuals.entries, _harmonic_count(residuals))
    powers = folding.powers(residuals.values)
    squares = residuals.entries.ring_sums(residuals.values, residuals.values)
    unit = np.nan_to_num((gains.sigma[baselines.detector] * gains.inverse) ** 2)
    chosen, bands, relative = {}, {}, np.ones(len(baselines))
    for d in range(len(baselines.names)):
        table = baselines.table[baselines.of(d)]
        relative[baselines.of(d)] = relative_variances(table)
        usable = is_circle(baselines) & (operator.diagonal > 0) & (relative == 1)
        rows = np.flatnonzero(usable & (baselines.detector == d) & powers.all(axis=1))
        if rows.size and not is_noiseless(table):
            rows = rows[_tame(powers[rows] / (unit * operator.hits)[rows, None])]
            free = (operator.diagonal[rows] / operator.weight[rows]).sum()
            totals = free, squares[rows] @ (1 / unit[rows]), operator.freedom[rows].sum()
            chosen[d] = _Chosen(
                rows,
                1 / unit[rows],
                baselines.table["hits"][rows].mean(),
                *np.divide(totals, operator.hits[rows].sum()),
            )
            bands[d] = _bands(folding, operator, gains, chosen[d], powers)
    values, hits = residuals.values, np.maximum(baselines.table["hits"], 1)
    values[:] = 1
    powers = folding.powers(values)
    combs = {d: powers[own.rows].sum(axis=0) / hits[own.rows].sum() for d, own in chosen.items()}
    del powers

    first = dict(bands)
    fits = dict(zip(bands, fit_spectra(list(bands.values())), strict=True))
    white, waves = np.zeros(len(baselines)), np.zeros((len(baselines), folding.count))
    for draws in _rounds(len(residuals.entries)) if bands else ():
        for d, own in chosen.items():
            white[baselines.of(d)], waves[baselines.of(d)] = _stand_in(
                own, bands[d], fits[d], folding.count
            )
        noise = white * relative * unit, waves * (unit / hits)[:, None]
        drawn = _drawn_powers(folding, operator, chosen, noise, draws, values, max_steps)
        for d, own in chosen.items():
            background = _background(own, bands[d], fits[d], combs[d], *drawn[d])
            bands[d] = replace(
                first[d], background=background, modes=_modes(first[d], bands[d], fits[d], draws)
            )
        fits = dict(zip(bands, fit_spectra(list(bands.values())), strict=True))
    return {d: (bands[d], fits[d]) for d in bands}


def _harmonic_count(residuals: Residuals) -> int:
    baselines, nside = residuals.baselines, residuals.entries.nside
    circles = is_circle(baselines)
    table = baselines.table[circles]
    by_pixels = int(_HARMONICS_AN_NSIDE * nside * np.median(np.sin(table["opening"])) + 0.5)
    by_samples = int(
        0.45 / np.median(spin_frequency(baselines)[circles] * table["sample_interval"])
    )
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
    baselines, rows, k = folding.entries.baselines, chosen.rows, np.arange(1, folding.count + 1)
    table, spin = baselines.table[rows], float(np.median(spin_frequency(baselines)[rows]))
    hits, interval = operator.hits[rows], float(np.median(table["sample_interval"]))
    by_ring = powers[rows] * (chosen.scale / hits / chosen.kept)[:, None]
    if gains.covariance is not None:
        # Each gain has fitted one of the two modes that a ring has at the spin frequency.
        by_ring[:, 0] /= 1 - np.unique(gains.step[rows]).size / (2 * rows.size)
    power, misses = _mean_and_misses(by_ring, hits)

    # A sample's phase is taken for its pixel's. That costs a harmonic some of its power, and gives
    # it some of all slower noise, by an amount that depends on how the turns sample the pixels.
    pixel = np.sqrt(np.pi / 3) / folding.entries.nside / np.median(np.sin(table["opening"]))
    passed = np.exp(-(k**2) * (pixel**2 + (2 * np.pi / folding.bins) ** 2) / 12)
    blur = (1 - passed) / (1 - passed[-1])
    # Each ring keeps its own number of turns.
    duration = (table["stop"] - table["start"] + interval) * spin_frequency(baselines)[rows] / spin
    response = harmonic_response(spin, duration, k.size)
    harmonics = Bands(
        frequency=spin * k,
        power=power,
        modes=np.full(k.size, 1 / (hits @ hits / hits.sum() ** 2 + _WINDOW_ERROR**2)),
        response=passed[:, None] * response,
        background=np.zeros(k.size),
        in_floor=np.ones(k.size, bool),
        free=np.column_stack([blur, blur**2]),
        misses=misses,
        steepest=_STEEPEST,
    )
    d, pairs = baselines.detector[rows[0]], table["scatter_count"][:, 0].astype(float)
    if not pairs.any() or (gains.variances is not None and gains.variances.low_pass[d]):
        return harmonics
    step, step_misses = _mean_and_misses(table["scatter"][:, :1] / gains.sigma[d] ** 2, pairs)
    return replace(
        harmonics,
        frequency=np.append(harmonics.frequency, 0.35 / interval),
        power=np.append(power, step),
        # Neighbouring steps share a sample.
        modes=np.append(harmonics.modes, pairs.sum() / 3),
        response=np.vstack([harmonics.response, step_response(interval)]),
        background=np.zeros(k.size + 1),
        in_floor=np.append(harmonics.in_floor, False),
        free=np.pad(harmonics.free, ((0, 1), (0, 0))),
        misses=np.column_stack([misses, step_misses]),
    )


def _mean_and_misses(by_ring: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring rings share pixels, so they are taken in runs. Too few rings give no misses."""
    share, runs = weight / weight.sum(), min(weight.size, _RUNS_OF_RINGS)
    mean = share @ by_ring
    misses = np.add.reduceat(
        share[:, None] * (by_ring - mean), np.arange(runs) * share.size // runs
    )
    return mean, misses * (runs >= _LEAST_RUNS)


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
    k = slice(comb.size)
    aliases = _aliases(comb, own, fit.spectrum.level * (bands.of(fit.spectrum)[k] - 1))
    # The map takes a share of a ring's own power, in which the draws are not quite the data.
    unlike = before - (fit.model - bands.background)[k] - aliases
    background = aliases + after - before + (1 - own.kept) * unlike
    return np.pad(background, (0, bands.power.size - comb.size))


def _modes(plain: Bands, bands: Bands, fit: SpectrumFit, draws: int) -> np.ndarray:
    """Fewer, for the draws' scatter, which mostly cancels, and for the roughness of the blur."""
    blur = fit.model - bands.background - fit.spectrum.level * bands.of(fit.spectrum) - fit.floor
    added = 0.4 / draws / plain.modes + (_BLUR_ERROR * blur / fit.model) ** 2
    return 1 / (1 / plain.modes + added * plain.in_floor)


def _stand_in(own: _Chosen, bands: Bands, fit: SpectrumFit, count: int) -> tuple[float, np.ndarray]:
    """A white level, and each harmonic's power above it, for noise that leaks as the data's does.

    What the entries hold beyond the measured harmonics looks white to the rings that cross them.
    """
    flat = fit.spectrum.level + fit.floor
    above_flat = (own.variance - flat * own.white_variance) / own.kept
    rest = max(above_flat - 2 * (bands.power[:count] - flat).sum() / own.hits, 0)
    excess = np.maximum(fit.model - bands.background - flat, 0)[:count]
    return flat + rest * own.kept / own.white_variance, excess


def _drawn_powers(
    folding: Folding,
    operator: OffsetOperator,
    chosen: Mapping[int, _Chosen],
    noise: tuple[np.ndarray, np.ndarray],
    draws: int,
    values: np.ndarray,
    max_steps: int,
) -> dict[int, np.ndarray]:
    """By detector: such noise's powers before the sky and the offsets are fitted, and after."""
    hits, random = folding.entries.baselines.table["hits"], np.random.default_rng(0)
    means = {d: np.zeros((2, folding.count)) for d in chosen}
    for _ in range(draws):
        folding.draw(random, *noise, values)
        powers = folding.powers(values)
        for d, own in chosen.items():
            means[d][0] += own.mean(powers, hits) / draws
        b = operator.remove_sky(values)
        offsets = conjugate_gradient(operator, b, 0 * b, _OFFSET_TOLERANCE, max_steps).x
        operator.subtract(offsets, values)
        operator.remove_sky(values)
        powers = folding.powers(values)
        for d, own in chosen.items():
            means[d][1] += own.mean(powers, operator.hits) / own.kept / draws
    return means
