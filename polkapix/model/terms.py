"""The one linear model, and the one function that takes its fitted terms out of the data.

    signal / gain = sky + dipole + Σ column[entry] · amplitude[index[ring]] + noise

| Term          | Column            | An amplitude for each |
|---------------|-------------------|-----------------------|
| Offset        | 1                 | ring                  |
| Spin harmonic | cos kφ or sin kφ  | ring, with a prior    |
| Baseline      | 1                 | few samples, likewise |
| Gain          | the current model | detector and step     |
| Template      | see templates/    | detector              |
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store
from polkapix.model.circles import circle_bases
from polkapix.model.entry_table import EntryTable
from polkapix.model.gains import Gains
from polkapix.model.harmonics import ARCS, arc_basis, arc_of
from polkapix.model.templates import template_of
from polkapix.model.templates.base import Template
from polkapix.model.views import EntryView
from polkapix.rings.ringset import RingList
from polkapix.sphere.resample import nside_of, resampled
from polkapix.timelines.beams import with_beams

# How much of the terms (solar, moving, coupling) to take out.
Dipole = tuple[float, float, float]
NO_DIPOLE: Dipole = (0.0, 0.0, 0.0)
CALIBRATORS: dict[str, Dipole] = {
    "total": (1.0, 1.0, 0.0),
    "non_stationary": (0.0, 1.0, 0.0),
    "orbital": (0.0, 1.0, -1.0),
}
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
    """The terms that span many rings.

    sky: the I, Q and U that templates were made from, if any needs them.
    covariance: of the gains, flattened, and then of each free template's amplitudes, flattened.
    """

    gains: Gains
    templates: tuple[FittedTemplate, ...] = ()
    sky: np.ndarray | None = field(default=None, repr=False)
    covariance: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def first_guess(cls, gains: Gains, templates: Iterable[Mapping[str, Any]] = ()) -> "Instrument":
        return cls(gains).with_templates(templates)

    def with_templates(self, templates: Iterable[Mapping[str, Any]]) -> "Instrument":
        """The sky inside the pixels comes last. Rings with no `subpixel` have only its gradient,
        which any template that is fitted brings with it."""
        count, known = len(self.gains.names), {fitted.name: fitted for fitted in self.templates}
        given = [*templates]
        inside = (
            t for t in (*given, *(f.settings for f in known.values())) if t["kind"] == "subpixel"
        )
        if subpixel := next(inside, None):
            given = [*with_beams(given, False, subpixel["fwhm_arcmin"])]
        added = (FittedTemplate.first_guess(t, count) for t in (*given, subpixel or GRADIENT))
        *own, last = sorted(({f.name: f for f in added} | known).values(), key=_is_sky)
        needed = subpixel or any(fitted.is_free for fitted in own)
        return replace(self, templates=(*own, last) if needed else tuple(own))

    @property
    def subpixel(self) -> FittedTemplate | None:
        """The term of the sky inside the pixels, if there is one."""
        return next((f for f in self.templates if f.settings["kind"] == "subpixel"), None)

    def for_map(self, nside: int) -> "Instrument":
        """With the sky inside the pixels counted from the means of such a map's pixels."""
        templates = (
            replace(f, settings=f.settings | {"map_nside": nside}) if _is_sky(f) else f
            for f in self.templates
        )
        return replace(self, templates=tuple(templates))


def _is_sky(fitted: FittedTemplate) -> bool:
    return fitted.template.is_sky


@dataclass(frozen=True)
class Model:
    """The terms to take out of the entries of `baselines`.

    offsets: by ring, in K, of the signal less its ring's level.
    within: as in `Offsets`; short baselines start at `first_segment`.
    """

    ring_list: RingList
    instrument: Instrument
    offsets: np.ndarray | None = None
    within: np.ndarray | None = None
    dipole: Dipole = CALIBRATORS["total"]
    first_segment: int = 0

    def remainder(self, entries: EntryTable) -> np.ndarray:
        """For all entries: the sky and the noise."""
        values, subtraction = np.empty(len(entries)), Subtraction(self, entries.nside)
        entries.fill(subtraction, values)
        return values


class Subtraction:
    """A model made ready for entries at one nside. Call it with a view, and where to write."""

    def __init__(self, model: Model, nside: int) -> None:
        ring_list, instrument = model.ring_list, model.instrument
        self._dipole, self._scale = model.dipole, instrument.gains.inverse
        self._shift = np.nan_to_num(0 * self._scale if model.offsets is None else model.offsets)
        sky = instrument.sky
        if sky is not None and nside < nside_of(sky):
            sky = resampled(sky, nside).astype(np.float32)
        self._templates = [
            fitted.template.term(ring_list, sky, fitted.learnt, amplitude)
            for fitted in instrument.templates
            if (amplitude := np.nan_to_num(fitted.amplitude)).any()
        ]
        self._levels, self._ring_list, self._bases = model.within, ring_list, None
        self._first = model.first_segment
        if (harmonics := model.within) is not None and harmonics.ndim == 2:
            self._levels = (harmonics @ arc_basis(harmonics.shape[1] // 2)[:, 1:].T).ravel()
            self._bases = circle_bases(ring_list)

    def __call__(self, view: EntryView, out: np.ndarray) -> None:
        solar, moving, coupling = self._dipole
        dipole = view.solar, view.moving, view.coupling
        shares = solar, moving, coupling * view.coupling_unit
        _calibrate(view.signal, view.ring_row, self._scale, self._shift, dipole, shares, out)
        self.templates(view, out)
        if self._levels is None:
            return
        if self._bases is None:
            _subtract_levels(view.segments(self._ring_list, self._first), self._levels, out)
        else:
            arcs = view.ring_row * np.uint32(ARCS) + arc_of(view, self._bases)
            _subtract_levels(arcs, self._levels, out)

    def templates(self, view: EntryView, out: np.ndarray) -> None:
        """Take those alone from `out`."""
        for columns, amplitudes in self._templates:
            for column, amplitude in zip(columns(view), amplitudes, strict=True):
                _subtract_term(column, amplitude, view.ring_row, out)


class Change:
    """What the remainder gains if each of LANES instruments takes the place of `reference`."""

    def __init__(
        self, ring_list: RingList, reference: Instrument, others: Sequence[Instrument], nside: int
    ) -> None:
        self.of_inverse_gain = np.column_stack([each.gains.inverse for each in others])
        self.of_inverse_gain -= reference.gains.inverse[:, None]
        free = any(fitted.is_free for fitted in reference.templates)
        moved = [reference, *others] if free and any(o is not reference for o in others) else []
        self._each = [Subtraction(Model(ring_list, each), nside) for each in moved]

    def __call__(self, view: EntryView, out: np.ndarray) -> None:
        """Add it to values of shape (entries, LANES)."""
        _add_scaled(view.signal, view.ring_row, self.of_inverse_gain, out)
        if self._each:
            negated = np.zeros((len(self._each), len(out)))
            for subtraction, own in zip(self._each, negated, strict=True):
                subtraction.templates(view, own)
            out += (negated[1:] - negated[0]).T


@kernel
def _calibrate(
    signal: np.ndarray,
    ring_row: np.ndarray,
    scale: np.ndarray,
    shift: np.ndarray,
    dipole: tuple[np.ndarray, np.ndarray, np.ndarray],
    shares: Dipole,
    out: np.ndarray,
) -> None:
    solar, moving, coupling = dipole
    for e in range(out.size):
        out[e] = signal[e] * scale[ring_row[e]] - shift[ring_row[e]]
        if solar.size:
            out[e] -= shares[0] * solar[e] + shares[1] * moving[e] + shares[2] * coupling[e]


@kernel
def _subtract_term(
    column: np.ndarray, amplitude: np.ndarray, ring_row: np.ndarray, out: np.ndarray
) -> None:
    for e in range(out.size):
        out[e] -= column[e] * amplitude[ring_row[e]]


@kernel
def _subtract_levels(segment: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    for e in range(out.size):
        out[e] -= levels[segment[e]]


@kernel
def _add_scaled(
    signal: np.ndarray, ring_row: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    for e in range(signal.size):
        store(out, e, load(out, e) + np.float64(signal[e]) * load(scale, ring_row[e]))
