"""The white level, knee and slope that fit a detector's band powers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.model.spectrum import NoiseSpectrum
from polkapix.noise.bands import GRID_HZ, Bands

# The fall in χ² that earns a knee, a floor, the unusual form for all detectors, and its own
# form for one.
_KNEE, _FLOOR, _SHARED_FORM, _OWN_FORM = 25.0, 9.0, 4.0, 12.0
# No band is modelled better than this, however many modes it has.
_MODEL_ERROR = 0.007
# A floor is only roughly flat, and its slope must not pass for a knee.
_FLOOR_ERROR = 0.15
# In standard errors: a band further off, such as a line's, loses its say.
_OUTLYING = 4.0
_USUAL_SLOPE, _FORMS = 1.5, ("additive", "quadrature")
_KNEES_HZ = 1e-4, 100.0
# A fit ends when a step gains less χ² than this.
_SETTLED, _MOST_STEPS = 0.02, 60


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


def fit_spectra(
    measured: Sequence[Bands], earlier: Sequence[SpectrumFit] | None = None
) -> list[SpectrumFit]:
    """One fit for each detector. It is of white noise, unless a knee is significant.

    The form is `additive` unless `quadrature` is clearly better. One detector's data often cannot
    tell, and then those of all decide.
    """
    starts: Sequence[SpectrumFit | None] = earlier or [None] * len(measured)
    fits = [_best_fits(bands, _FORMS, start) for bands, start in zip(measured, starts, strict=True)]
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


def rough_fit(bands: Bands, earlier: SpectrumFit | None = None) -> SpectrumFit:
    """In the usual form, to draw noise from."""
    return _best_fits(bands, _FORMS[:1], earlier)[0]


def _best_fits(
    bands: Bands, forms: Sequence[str], earlier: SpectrumFit | None
) -> list[SpectrumFit]:
    """One for each form. They have a floor and a knee only if the data call for these."""
    white = _fit(bands, None, None)
    if white.cost < _FLOOR:
        return [white] * len(forms)

    def in_each_form(floor: float | None, start: SpectrumFit | None) -> list[SpectrumFit]:
        first = _fit(bands, forms[0], floor, start)
        return [first, *(_fit(bands, form, floor, first) for form in forms[1:])]

    fits = in_each_form(None, earlier if earlier and not earlier.floor else None)
    least = min(fit.cost for fit in fits)
    if least > _FLOOR and bands.in_floor.any() and not bands.in_floor.all():
        best = min(in_each_form(0.0, None), key=lambda fit: fit.cost)
        if least - best.cost > _FLOOR:
            fits, white = in_each_form(best.floor, best), _fit(bands, None, best.floor)
    return [white] * len(forms) if white.cost - min(fit.cost for fit in fits) < _KNEE else fits


def _fit(
    bands: Bands, form: str | None, floor: float | None, start: SpectrumFit | None = None
) -> SpectrumFit:
    """No form fits white noise. `floor` is a first guess of one, or None for none."""
    unit, own = float(np.median(bands.power)), 3 if form else 1
    shapes = unit * (bands.free if floor is None else np.column_stack([bands.in_floor, bands.free]))
    rough = _FLOOR_ERROR * (floor or 0) * bands.in_floor / np.maximum(bands.power, 1e-3 * unit)
    relative = np.sqrt(1 / bands.modes + _MODEL_ERROR**2 + rough**2)
    reached = bands.response.any(axis=0)
    grid, response, bias = GRID_HZ[reached], bands.response[:, reached], 1 / (9 * bands.modes) - 1

    def shape(log_knee: float, slope: float) -> NoiseSpectrum:
        return NoiseSpectrum(slope, math.exp(log_knee), form=form or _FORMS[0])

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With its derivatives."""
        level, slopes = unit * math.exp(x[0]), np.empty((bands.power.size, x.size))
        slopes[:, 0], slopes[:, own:] = level, shapes
        if form:
            knee, slope = x[1:3].tolist()
            near = (knee, slope), (knee + 1e-6, slope), (knee, slope + 1e-6)
            excess = response @ (level * np.array([shape(*at).excess(grid) for at in near])).T
            slopes[:, 0] += excess[:, 0]
            slopes[:, 1:3] = 1e6 * (excess[:, 1:] - excess[:, :1])
        return np.maximum(slopes[:, 0] + bands.background + shapes @ x[own:], 1e-6 * unit), slopes

    def deviations(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A power's cube root is nearly Gaussian. The last keeps an unmeasured slope in reason."""
        total, slopes = model(x)
        roots, size = np.cbrt(bands.power / total), total.size
        off, jacobian = np.zeros(size + 1), np.zeros((size + 1, x.size))
        off[:size] = 3 * (roots + bias) / relative
        jacobian[:size] = slopes * (-roots / (total * relative))[:, None]
        if form:
            off[size], jacobian[size, 2] = x[2] - _USUAL_SLOPE, 1
        return off, jacobian

    x, low, high = _start(bands, unit, own, shapes.shape[1], floor)
    if form and start and (known := start.spectrum).f_knee:
        x[:3] = np.log(known.level / unit), np.log(known.f_knee), known.alpha
    x, off, jacobian, cost = _robust_minimum(deviations, x.clip(low, high), low, high)
    best = shape(*x[1:3].tolist()) if form else NoiseSpectrum(form=_FORMS[0])
    best, errors, fitted = (
        replace(best, level=unit * math.exp(x[0])),
        np.full(3, np.nan),
        model(x)[0],
    )
    spread = _spread(jacobian, bands.misses / (fitted * relative))
    errors[:own] = spread[:own] * [best.level, best.f_knee, 1][:own]
    return SpectrumFit(
        spectrum=best,
        errors=errors,
        floor=0.0 if floor is None else unit * float(x[own]),
        model=fitted,
        error=fitted * relative,
        deviation=off[:-1],
        freedom=max(bands.power.size - x.size, 1),
        cost=cost,
    )


def _robust_minimum(
    deviations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Levenberg-Marquardt under Cauchy's loss: x, the deviations, their Jacobian and the cost.

    scipy's takes longer to import, and to set up each fit, than all of these fits take.
    """

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        off, jacobian = deviations(x)
        loss = 1 + (off / _OUTLYING) ** 2
        cost = _OUTLYING**2 * float(np.log(loss).sum())
        return off, jacobian / np.sqrt(loss)[:, None], (off / loss) @ jacobian, cost

    (off, jacobian, gradient, cost), damping = at(x), 1e-4
    for _ in range(_MOST_STEPS):
        moving = ~np.where(gradient > 0, x <= low, x >= high)
        normal = jacobian.T @ jacobian * moving * moving[:, None]
        normal.flat[:: x.size + 1] += damping * normal.diagonal() + 1e-9
        step = np.linalg.solve(normal, gradient * moving)
        if step @ gradient < _SETTLED:
            break
        trial = (x - step / max(np.abs(step[:3]).max(), 1)).clip(low, high)
        if (found := at(trial))[3] < cost:
            x, (off, jacobian, gradient, cost), damping = trial, found, damping / 5
        else:
            damping = max(8 * damping, 1e-3)
    return x, off, jacobian, cost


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
        (_USUAL_SLOPE, bands.gentlest, bands.steepest),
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
