"""The one linear model, and the one function that takes its fitted terms out of the data.

    signal / gain = sky + dipole + Σ column[entry] · amplitude[index[ring]] + noise

| Term          | Column              | An amplitude for each | Solved in  |
|---------------|---------------------|-----------------------|------------|
| Offset        | 1                   | ring                  | offsets.py |
| Spin harmonic | cos kφ or sin kφ    | ring, with a prior    | offsets.py |
| Baseline      | 1                   | few samples, likewise | offsets.py |
| Gain          | the current model   | detector and step     | joint.py   |
| Template      | see templates/      | detector              | joint.py   |
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.rings.ringset import Baselines
from polkapix.solve.circles import circle_bases
from polkapix.solve.entries import CALIBRATORS
from polkapix.solve.entry_table import EntryTable
from polkapix.solve.gains import Gains
from polkapix.solve.harmonics import arc_basis, arc_of
from polkapix.solve.normal_equations import Equations
from polkapix.solve.templates import template_of
from polkapix.solve.templates.base import Template
from polkapix.solve.views import EntryView
from polkapix.sphere.resample import nside_of, resampled

# How much of the terms (solar, moving, coupling) to take out.
Dipole = tuple[float, float, float]
NO_DIPOLE: Dipole = (0.0, 0.0, 0.0)
# No name that a user may give has a space.
GRADIENT = {"kind": "gradient", "name": "sky gradient"}


@dataclass(frozen=True)
class FittedTemplate:
    """`amplitude` and `error` are (detectors, parts): a lag has a part for each time constant.

    Both are NaN for a detector that the template does not touch. A given amplitude has no error.
    learnt: what `Template.learn` gave.
    """

    settings: dict[str, Any]
    amplitude: np.ndarray
    error: np.ndarray
    learnt: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def first_guess(cls, settings: Mapping[str, Any], detectors: int) -> "FittedTemplate":
        shape = detectors, len(template_of(settings).parts)
        amplitude = np.full(shape, float(settings.get("amplitude") or 0))
        return cls(dict(settings), amplitude, np.full(shape, np.nan))

    @cached_property
    def template(self) -> Template:
        return template_of(self.settings)

    @property
    def name(self) -> str:
        return self.template.name

    @property
    def is_free(self) -> bool:
        return self.settings.get("amplitude") is None


@dataclass(frozen=True)
class Instrument:
    """The terms that span many rings, as one iteration leaves them for the next.

    sky: the I, Q and U that templates were made from, if any needs them.
    covariance: of the gains, flattened, and then of each free template's amplitudes, flattened.
    change: the last step's largest, as a fraction of a gain.
    smooth_nside, equations: of the last fit, for the next one to start from.
    moved: how far that fit's ring terms were from destriping's.
    """

    gains: Gains
    templates: tuple[FittedTemplate, ...] = ()
    sky: np.ndarray | None = field(default=None, repr=False)
    covariance: np.ndarray | None = field(default=None, repr=False)
    change: float = 1.0
    smooth_nside: int | None = None
    equations: Equations | None = field(default=None, repr=False)
    moved: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def first_guess(cls, gains: Gains, templates: Iterable[Mapping[str, Any]] = ()) -> "Instrument":
        return cls(gains).with_templates(templates)

    def with_templates(self, templates: Iterable[Mapping[str, Any]]) -> "Instrument":
        """Any template that is fitted brings the sky's gradient with it, as the last."""
        count, given = len(self.gains.names), [*templates, GRADIENT]
        known = {fitted.name: fitted for fitted in self.templates}
        added = (FittedTemplate.first_guess(each, count) for each in given)
        *own, gradient = sorted(({f.name: f for f in added} | known).values(), key=_is_sky)
        needed = any(fitted.is_free for fitted in own)
        return replace(
            self,
            templates=(*own, gradient) if needed else tuple(own),
            equations=None,
            moved=None,
        )


def _is_sky(fitted: FittedTemplate) -> bool:
    return fitted.template.is_sky


@dataclass(frozen=True)
class Model:
    """The terms to take out of the entries of `baselines`.

    offsets: by baseline, in K, of the signal less its ring's level.
    harmonics: as in `Offsets`.
    """

    baselines: Baselines
    instrument: Instrument
    offsets: np.ndarray | None = None
    harmonics: np.ndarray | None = None
    dipole: Dipole = CALIBRATORS["total"]

    def remainder(self, entries: EntryTable) -> np.ndarray:
        """For all entries: the sky and the noise."""
        values, subtraction = np.empty(len(entries)), Subtraction(self, entries.nside)
        entries.fill(subtraction, values)
        return values


class Subtraction:
    """A model made ready for entries at one nside. Call it with a view, and where to write."""

    def __init__(self, model: Model, nside: int) -> None:
        baselines, instrument = model.baselines, model.instrument
        self._dipole, self._scale = model.dipole, instrument.gains.inverse
        self._shift = np.nan_to_num(0 * self._scale if model.offsets is None else model.offsets)
        sky = instrument.sky
        if sky is not None and nside < nside_of(sky):
            sky = resampled(sky, nside).astype(np.float32)
        self._templates = [
            fitted.template.term(baselines, sky, fitted.learnt, amplitude)
            for fitted in instrument.templates
            if (amplitude := np.nan_to_num(fitted.amplitude)).any()
        ]
        self._levels, self._baselines = model.harmonics, baselines
        if (harmonics := model.harmonics) is not None and not baselines.baseline_s:
            self._levels = (harmonics @ arc_basis(harmonics.shape[1] // 2)[:, 1:].T).ravel()
            self._bases = circle_bases(baselines)

    def __call__(self, view: EntryView, out: np.ndarray) -> None:
        solar, moving, coupling = self._dipole
        dipole = view.solar, view.moving, view.coupling
        shares = solar, moving, coupling * view.coupling_unit
        _calibrate(view.signal, view.baseline, self._scale, self._shift, dipole, shares, out)
        for columns, amplitudes in self._templates:
            for column, amplitude in zip(columns(view), amplitudes, strict=True):
                _subtract_term(column, amplitude, view.baseline, out)
        if self._levels is not None:
            segment = view.segments(self._baselines)
            out -= self._levels[arc_of(view, self._bases) if segment is None else segment]


@kernel
def _calibrate(
    signal: np.ndarray,
    baseline: np.ndarray,
    scale: np.ndarray,
    shift: np.ndarray,
    dipole: tuple[np.ndarray, np.ndarray, np.ndarray],
    shares: Dipole,
    out: np.ndarray,
) -> None:
    solar, moving, coupling = dipole
    for e in range(out.size):
        out[e] = signal[e] * scale[baseline[e]] - shift[baseline[e]]
        if solar.size:
            out[e] -= shares[0] * solar[e] + shares[1] * moving[e] + shares[2] * coupling[e]


@kernel
def _subtract_term(
    column: np.ndarray, amplitude: np.ndarray, baseline: np.ndarray, out: np.ndarray
) -> None:
    for e in range(out.size):
        out[e] -= column[e] * amplitude[baseline[e]]
