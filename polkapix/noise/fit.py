"""The white level, knee and slope that fit a detector's band powers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.noise.bands import Bands
from polkapix.solve.harmonics import NoiseSpectrum

# The fall in χ² that earns a knee, a floor, the unusual form for all detectors, and its own
# form for one.
_KNEE, _FLOOR, _SHARED_FORM, _OWN_FORM = 25.0, 9.0, 4.0, 12.0
# No band is modelled better than this, however many modes it has.
_MODEL_ERROR = 0.007
# A floor is only roughly flat, and its slope must not pass for a knee.
_FLOOR_ERROR = 0.15
# In standard errors: a band further off, such as a line's, loses its say.
_OUTLYING = 4.0
_LEAST_SLOPE, _USUAL_SLOPE = 0.3, 1.5
_KNEES_HZ = 1e-4, 100.0


@dataclass(frozen=True)
class SpectrumFit:
    """`spectrum.level`, `floor`, `model` and `error` are in the unit of the bands' power.

    errors: of the level, the knee and the slope; NaN for the last two of white noise.
    model, error, deviation: by band; the last is the power's, in standard errors.
    cost: the χ² in which outlying bands count less.
    """

    spectrum: NoiseSpectrum
    errors: np.ndarray
    floor: float
    model: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    deviation: np.ndarray = field(repr=False)
    freedom: int
    cost: float

    @property
    def chi_square(self) -> float:
        return float(self.deviation @ self.deviation)


def fit_spectra(measured: Sequence[Bands]) -> list[SpectrumFit]:
    """One fit for each detector. It is of white noise, unless a knee is significant.

    The form is `additive` unless `quadrature` is clearly better. One detector's data often cannot
    tell, and then those of all decide.
    """
    fits = [_both_forms(bands) for bands in measured]
    gains = [additive.cost - quadrature.cost for additive, quadrature in fits]
    chosen = []
    for (additive, quadrature), gain in zip(fits, gains, strict=True):
        lead = gain if abs(gain) > _OWN_FORM else sum(gains) - _SHARED_FORM
        best, other = (quadrature, additive) if lead > 0 else (additive, quadrature)
        chosen.append(_with_doubt(best, other, abs(gain if abs(gain) > _OWN_FORM else sum(gains))))
    return chosen


def _with_doubt(best: SpectrumFit, other: SpectrumFit, margin: float) -> SpectrumFit:
    """The errors grow by the other form's answer, as far as a `margin` in χ² leaves it likely."""
    first, second = best.spectrum, other.spectrum
    apart = [first.level - second.level, first.f_knee - second.f_knee, first.alpha - second.alpha]
    chance = (1 - np.tanh(margin / 4)) / 2
    return replace(best, errors=np.sqrt(best.errors**2 + chance * np.square(apart)))


def _both_forms(bands: Bands) -> tuple[SpectrumFit, SpectrumFit]:
    forms, floor = ("additive", "quadrature"), None
    fits = [_fit(bands, form, floor) for form in forms]
    if bands.in_floor.any() and not bands.in_floor.all():
        floored = [_fit(bands, form, 0.0) for form in forms]
        best = min(floored, key=lambda fit: fit.cost)
        if min(fit.cost for fit in fits) - best.cost > _FLOOR:
            floor = best.floor
            fits = [_fit(bands, form, floor) for form in forms]
    white = _fit(bands, None, floor)
    if white.cost - min(fit.cost for fit in fits) < _KNEE:
        return white, white
    return fits[0], fits[1]


def _fit(bands: Bands, form: str | None, floor: float | None) -> SpectrumFit:
    """No form fits white noise. `floor` is a first guess of one, or None for none."""
    from scipy.optimize import least_squares

    shapes = bands.free if floor is None else np.column_stack([bands.in_floor, bands.free])
    unit, own = float(np.median(bands.power)), 3 if form else 1
    rough = _FLOOR_ERROR * (floor or 0) * bands.in_floor / np.maximum(bands.power, 1e-3 * unit)
    relative = np.sqrt(1 / bands.modes + _MODEL_ERROR**2 + rough**2)

    def spectrum(x: np.ndarray) -> NoiseSpectrum:
        level = unit * float(np.exp(x[0]))
        if form is None:
            return NoiseSpectrum(form="additive", level=level)
        return NoiseSpectrum(float(x[2]), float(np.exp(x[1])), form=form, level=level)

    def model(x: np.ndarray) -> np.ndarray:
        noise = spectrum(x)
        total = noise.level * bands.of(noise) + bands.background + unit * shapes @ x[own:]
        return np.maximum(total, 1e-6 * unit)

    def deviations(x: np.ndarray) -> np.ndarray:
        """A power's cube root is nearly Gaussian. The last keeps an unmeasured slope in reason."""
        roots = np.cbrt(bands.power / model(x)) - 1 + 1 / (9 * bands.modes)
        return np.append(3 * roots / relative, x[2] - _USUAL_SLOPE if form else 0)

    start, low, high = _start(bands, unit, own, shapes.shape[1], floor)
    found = least_squares(
        deviations, start, bounds=(low, high), loss="cauchy", f_scale=_OUTLYING, ftol=1e-5
    )
    best, errors, fitted = spectrum(found.x), np.full(3, np.nan), model(found.x)
    spread = _spread(found.jac, bands.misses / (fitted * relative))
    errors[:own] = spread[:own] * [best.level, best.f_knee, 1][:own]
    return SpectrumFit(
        spectrum=best,
        errors=errors,
        floor=0.0 if floor is None else unit * float(found.x[own]),
        model=fitted,
        error=fitted * relative,
        deviation=found.fun[:-1],
        freedom=max(bands.power.size - start.size, 1),
        cost=2 * float(found.cost),
    )


def _start(
    bands: Bands, unit: float, own: int, shapes: int, floor: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With bounds, of: log level, log knee and slope if there are three, and each shape's size."""
    clean = bands.power[~bands.in_floor]
    level = float(clean.min()) if 0 < clean.size < bands.power.size else unit
    white = level + (floor or 0)
    knee = np.sort(bands.frequency)[min((bands.power > 2 * white).sum(), bands.power.size // 4)]
    rows = [
        (np.log(level / unit), -30, 30),
        np.log([np.clip(knee, *_KNEES_HZ), *_KNEES_HZ]),
        (_USUAL_SLOPE, _LEAST_SLOPE, bands.steepest),
    ][:own] + [(0, -np.inf, np.inf)] * shapes
    if floor is not None:
        rows[own] = (max(floor / unit, 1 - level / unit, 0.01), 0, np.inf)
    start, low, high = np.array(rows, float).T
    return start, low, high


def _spread(jacobian: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """The parameters' errors: for independent bands, or as the data scatter, if that is more."""
    covariance = np.linalg.pinv(jacobian.T @ jacobian, hermitian=True)
    scatter = misses @ jacobian[:-1] @ covariance
    return np.sqrt(np.maximum(np.diag(covariance), (scatter**2).sum(axis=0)))
