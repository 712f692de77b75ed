"""The unknowns of the joint fit, and what is said of those that the data cannot fix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.solve.gains import Gains
from polkapix.solve.model import FittedTemplate, Instrument
from polkapix.solve.normal_equations import constrained_inverse

MAX_RELATIVE_ERROR = 0.05


class Unknowns:
    """In their order: the gains' relative changes, then each free template's amplitudes.

    gains, amplitudes: where those two kinds are.
    """

    def __init__(self, gains: Gains, templates: Sequence[FittedTemplate]) -> None:
        self._gains, self._templates = gains, templates
        self.gains, self.amplitudes = slice(0, gains.value.size), slice(gains.value.size, None)
        self._numbers, first = {}, gains.value.size
        for each in (each for each in templates if each.is_free):
            self._numbers[each.name] = first + np.arange(each.error.size).reshape(each.error.shape)
            first += each.error.size

    @property
    def wanted(self) -> slice:
        """All but those of the sky's gradient, which come last."""
        of_sky = sum(each.error.size for each in self._templates if each.template.is_sky)
        return slice(-of_sky or None)

    @property
    def by_gain(self) -> np.ndarray:
        """(gains, columns): the unknown that each column has on the rings of each gain."""
        steps = self._gains.value.shape[1]
        own = (np.repeat(numbers, steps, axis=0) for numbers in self._numbers.values())
        return np.column_stack([np.arange(self._gains.value.size), *own])

    def covariance(self, hessian: np.ndarray, scale: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """NaN for what is not `fitted`. Raises PolkapixError for what the data cannot fix."""
        places = np.flatnonzero(fitted)
        free = [(each, self._numbers[each.name]) for each in self._templates if each.is_free]
        for each, numbers in free:
            if fitted[numbers].sum() <= each.template.sums_to_zero and not each.template.is_sky:
                raise PolkapixError(_untouched(each))
        sums = [np.isin(places, numbers) for each, numbers in free if each.template.sums_to_zero]
        block, covariance = np.ix_(places, places), np.full(hessian.shape, np.nan)
        floor = 1e-14 * scale[self.gains].max() * (places < self.gains.stop)
        loose = np.zeros(fitted.size, bool)
        covariance[block], loose[places] = constrained_inverse(
            hessian[block], np.maximum(scale[places], floor), sums
        )
        if mimics := [each.name for each, numbers in free if loose[numbers].any()]:
            raise PolkapixError(_mimicking(mimics, bool(loose[self.gains].any())))
        unfixed = (loose | (np.diag(covariance) > MAX_RELATIVE_ERROR**2))[self.gains]
        if unfixed.any():
            raise PolkapixError(
                f"the data cannot fix the gain of {self._gains.describe(unfixed)} to "
                f"{MAX_RELATIVE_ERROR:.0%}: use fewer gain_steps or templates, a smaller "
                "calibration mask, a lower nside or polarization_nside, or more data. Check also "
                "that the signal still holds the orbital dipole"
            )
        return covariance

    def stepped(self, step: np.ndarray, covariance: np.ndarray, free_gains: bool) -> Instrument:
        gains, factor = self._gains, np.ones(step.size)
        factor[self.gains] = gains.value.ravel()
        covariance = covariance * np.outer(factor, factor)
        if free_gains:
            value = gains.value.ravel() * (1 + step[self.gains])
            gains = gains.fitted(value, covariance[self.gains, self.gains])
        error, templates = np.sqrt(np.maximum(np.diag(covariance), 0)), []
        for each in self._templates:
            if (own := self._numbers.get(each.name)) is not None:
                amplitude = np.nan_to_num(each.amplitude) + step[own]
                each = replace(each, amplitude=amplitude, error=error[own])
            templates.append(each)
        return Instrument(gains, tuple(templates), covariance=covariance if self._numbers else None)


def _untouched(fitted: FittedTemplate) -> str:
    why = (
        "it tells detectors apart, and it touches fewer than two"
        if fitted.template.sums_to_zero
        else "its column is constant within each ring"
    )
    return f"the data cannot fix the template {fitted.name}: {why}. Leave it out"


def _mimicking(names: list[str], with_gains: bool) -> str:
    if len(names) > 1:
        return f"the templates {listing(names)} mimic each other: leave one of them out"
    other = "a change of the gains" if with_gains else "the sky, or the offsets"
    return f"the data cannot fix the template {names[0]}: it mimics {other}. Leave it out"
