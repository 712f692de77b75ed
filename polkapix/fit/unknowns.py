"""The unknowns of the joint fit, and what is said of those that the data cannot fix."""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.model.terms import FittedTemplate, Instrument

MAX_RELATIVE_ERROR = 0.05
Current = TypeVar("Current", bound=Instrument)


class Unknowns(Generic[Current]):
    """In their order: the gains' relative changes, then each free template's amplitudes.

    gains, amplitudes: where those two kinds are.
    by_detector: (detectors, each one's unknowns), its gain steps first.
    by_gain: (gains, columns), the unknown that each column has on the rings of each gain.
    """

    def __init__(self, current: Current) -> None:
        self._current, values = current, current.gains.value
        self.gains, self.amplitudes = slice(0, values.size), slice(values.size, None)
        self._numbers, self.size = dict[str, np.ndarray](), values.size
        self._free = [each for each in current.templates if each.is_free]
        for each in self._free:
            shape = each.error.shape
            self._numbers[each.name] = self.size + np.arange(each.error.size).reshape(shape)
            self.size += each.error.size
        of_gains, own = np.arange(values.size), self._numbers.values()
        self.by_detector = np.hstack([of_gains.reshape(values.shape), *own])
        repeated = (np.repeat(numbers, values.shape[1], axis=0) for numbers in own)
        self.by_gain = np.column_stack([of_gains, *repeated])

    @property
    def of_sky(self) -> slice:
        """Those of the sky's own terms, which come last."""
        count = sum(each.error.size for each in self._free if each.template.is_sky)
        return slice(self.size - count, None)

    @property
    def wanted(self) -> slice:
        return slice(self.of_sky.start)

    @property
    def errors(self) -> np.ndarray:
        """As they were last found; NaN if they never were."""
        gains = self._current.gains
        own = (each.error.ravel() for each in self._free)
        return np.concatenate([np.abs(gains.error / gains.value).ravel(), *own])

    @property
    def covariance(self) -> np.ndarray:
        """What `with_covariance` was last given."""
        gains, of_all = self._current.gains, self._current.covariance
        return (gains.covariance if of_all is None else of_all) / self._units

    @property
    def _units(self) -> np.ndarray:
        """From the unknowns' covariance to that of the gains themselves and the amplitudes."""
        factor = np.ones(self.size)
        factor[self.gains] = self._current.gains.value.ravel()
        return np.outer(factor, factor)

    @property
    def zero_sums(self) -> np.ndarray:
        """A column for each sum over the detectors that no step may change."""
        tied = [self._numbers[each.name] for each in self._free if each.template.sums_to_zero]
        columns = [self._marked(np.hstack([self.by_detector[:, :0], *tied]))]
        for each in self._free:
            for weights in each.settings.get("tied", ()):
                columns.append(np.zeros((self.size, 1)))
                columns[-1][self._numbers[each.name], 0] = weights
        return np.hstack(columns)

    @property
    def shared_modes(self) -> np.ndarray:
        """A column for each gain step and each amplitude, in which all detectors move alike."""
        return self._marked(self.by_detector)

    def _marked(self, numbers: np.ndarray) -> np.ndarray:
        columns = np.zeros((self.size, numbers.shape[1]))
        columns[numbers, np.arange(numbers.shape[1])] = 1
        return columns

    def require_touched(self, fitted: np.ndarray) -> None:
        for each in self._free:
            touched = fitted[self._numbers[each.name]].sum(axis=0).min()
            if touched <= each.template.sums_to_zero and not each.template.is_sky:
                raise PolkapixError(_untouched(each))

    def require_fixed(self, loose: np.ndarray, variance: np.ndarray | None = None) -> None:
        if mimics := [each.name for each in self._free if loose[self._numbers[each.name]].any()]:
            raise PolkapixError(_mimicking(mimics, bool(loose[self.gains].any())))
        unfixed = loose if variance is None else loose | (variance > MAX_RELATIVE_ERROR**2)
        if unfixed[self.gains].any():
            names = self._current.gains.describe(unfixed[self.gains])
            raise PolkapixError(
                f"the data cannot fix the gain of {names} to {MAX_RELATIVE_ERROR:.0%}: use fewer "
                "gain_steps or templates, a smaller "
                "calibration mask, a lower nside or polarization_nside, or more data. Check also "
                "that the signal still holds the orbital dipole"
            )

    def stepped(self, step: np.ndarray) -> Current:
        """A step of NaN is that of an unknown which is not fitted. Errors stay as they were."""
        gains, relative = self._current.gains, step[self.gains]
        if np.isfinite(relative).any():
            gains = gains.fitted(gains.value.ravel() * (1 + relative), gains.covariance)
        templates = tuple(
            replace(each, amplitude=np.nan_to_num(each.amplitude) + step[self._numbers[each.name]])
            if each.is_free
            else each
            for each in self._current.templates
        )
        return replace(self._current, gains=gains, templates=templates)

    def with_covariance(self, relative: np.ndarray) -> Instrument:
        """`relative` is that of the unknowns, and NaN for those that are not fitted."""
        gains, covariance = self._current.gains, relative * self._units
        error = np.sqrt(np.maximum(np.diag(covariance), 0))
        if np.isfinite(error[self.gains]).any():
            gains = gains.fitted(gains.value, covariance[self.gains, self.gains])
        templates = tuple(
            replace(each, error=error[self._numbers[each.name]]) if each.is_free else each
            for each in self._current.templates
        )
        return Instrument(gains, templates, self._current.sky, covariance if self._free else None)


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
