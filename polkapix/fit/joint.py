"""Gains, templates and ring terms against one polarized sky, by Gauss-Newton steps.

J has a column for each gain and amplitude. For the residual r, a step solves

    [Γ J]ᵀN⁻¹Z [Γ J] (δx, δa) + (C⁻¹δx, 0) = [Γ J]ᵀN⁻¹Z r − (C⁻¹x, 0)

in one conjugate gradient, whose steps hardly depend on the number of detectors.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.fit.convergence import largest_change
from polkapix.fit.errors import joint_covariance
from polkapix.fit.offsets import Destriper, Estimate, Offsets
from polkapix.fit.own_blocks import OwnBlocks
from polkapix.fit.solvers import conjugate_gradient
from polkapix.fit.unknowns import Unknowns
from polkapix.kernels.compiled import kernel
from polkapix.model.current_sky import CurrentSky, current_sky
from polkapix.model.inside import dipole_inside
from polkapix.model.templates.base import Known
from polkapix.model.terms import CALIBRATORS, FittedTemplate, Instrument, Model
from polkapix.model.views import TableView
from polkapix.operators.design import Design
from polkapix.operators.interface import Operator
from polkapix.sphere.resample import nside_of
from polkapix.timelines.beams import PLACES

# A change of an amplitude counts as the change of a gain that moves a signal of this size as far.
_TYPICAL_SIGNAL_K = 2e-3
# Once the steps are this small, the regressors keep their resolution, so that they converge.
_SETTLED = 1e-3
# A step need not be exact, since the next one mends it. Nor need it resolve a signal that is under
# this share of the typical one.
_STEP_TOLERANCE, _NEGLIGIBLE = 1e-5, 1e-11
# Of the ring terms that follow a column: for a preconditioner, and for the errors.
_ROUGHLY, _EXACTLY = 1e-3, 1e-6


def fit_joint(
    destriper: Destriper,
    calibrator: str,
    current: Instrument,
    offsets: Offsets,
    free_gains: bool = True,
) -> Estimate:
    """One step, from the last one's ring terms or else from these offsets."""
    fit = JointFit(destriper, calibrator, free_gains)
    estimate = fit.start(current, offsets)
    unfitted = (np.isnan(each.error).all() and each.is_free for each in current.templates)
    if not (free_gains and estimate.moved is None and current.sky is None and any(unfitted)):
        return fit.step(estimate)
    # Gains that are percents off would put the dipole into the map that templates are made from.
    nearer = fit.step(replace(estimate, templates=()))
    fitted = fit.step(replace(nearer, templates=current.templates, change=1.0))
    change = max(fitted.change, largest_change(nearer.gains.value, current.gains.value))
    return replace(fitted, change=change, moved=fitted.moved + nearer.moved)  # type: ignore[operator]


def with_sky_inside(destriper: Destriper, current: Instrument, offsets: Offsets) -> Instrument:
    """For a calibration that fits no amplitudes: the sky inside the pixels, as the map gives it."""
    if not any(each.template.is_sky for each in current.templates):
        return current
    entries, operator = destriper.terms.entries, destriper.operator(current.gains)
    values = Model(entries.ring_list, current, offsets.relative).remainder(entries)
    *others, inside = (
        estimate := _with_own_sky(operator, Estimate.of(current), values)[0]
    ).templates
    given = FittedTemplate.first_guess(inside.settings | {"amplitude": 1}, len(inside.amplitude))
    return replace(estimate, templates=(*others, replace(given, learnt=inside.learnt)))


class Linearized(NamedTuple):
    """The fit about an estimate, whose templates have been made from its own map."""

    estimate: Estimate
    design: Design
    right_side: np.ndarray


@dataclass(frozen=True)
class JointFit:
    """`stage` has the calibration's sky model. Without `free_gains`, it fits templates alone."""

    stage: Destriper
    calibrator: str = "total"
    free_gains: bool = True

    def start(self, current: Instrument, offsets: Offsets) -> Estimate:
        estimate = Estimate.of(current)
        if estimate.ring_terms is not None:
            return estimate
        return replace(estimate, ring_terms=self.stage.start(offsets))

    def step(self, estimate: Estimate) -> Estimate:
        operator = self.stage.operator(estimate.gains)
        about = self.linearized(operator, estimate)
        system = self.system(operator, *about[:2])
        try:
            stepped = system.stepped(about.estimate, system.solve(about.right_side))
        except PolkapixError:
            self._covariance(operator, about)
            raise
        if not stepped.change < estimate.change:
            # Steps that do not shrink mostly come of an unknown that the data cannot fix.
            self._covariance(operator, about)
        return stepped

    def with_errors(self, estimate: Estimate) -> Instrument:
        """Raises PolkapixError for what the data cannot fix."""
        operator = self.stage.operator(estimate.gains)
        covariance = self._covariance(operator, self.linearized(operator, estimate))
        return Unknowns(estimate).with_covariance(covariance)

    def system(
        self, operator: Operator, estimate: Estimate, design: Design, tolerance: float = _ROUGHLY
    ) -> "JointSystem":
        limits, unknowns = (tolerance, self.stage.max_steps), Unknowns(estimate)
        own = OwnBlocks(operator, design, unknowns, self.free_gains, limits)
        return JointSystem(operator, design, own, self.stage.max_steps)

    def linearized(
        self, operator: Operator, estimate: Estimate, noise: np.ndarray | None = None
    ) -> Linearized:
        """`noise` is added to the calibrated signal, by entry."""
        entries, x = operator.terms.entries, estimate.ring_terms
        assert x is not None

        def remainder(instrument: Instrument, calibrator: str) -> np.ndarray:
            model = Model(entries.ring_list, instrument, dipole=CALIBRATORS[calibrator])
            values = model.remainder(entries)
            operator.subtract(x, values)
            return values if noise is None else np.add(values, noise, out=values)

        sky = None
        if any(each.template.uses_sky for each in estimate.templates):
            estimate, sky = _with_own_sky(operator, estimate, remainder(estimate, "total"))
        residual = remainder(estimate, self.calibrator)
        operator.remove_sky(residual)
        columns = _columns(operator, estimate, sky, residual, noise)
        design = Design(columns, estimate.gains.step, Unknowns(estimate).by_gain)
        of_rings, of_amplitudes = operator.sums(residual, design=design)
        del residual
        operator.terms.add_prior(-operator.weight, x, of_rings)
        return Linearized(estimate, design, np.concatenate([of_rings, of_amplitudes]))

    def _covariance(self, operator: Operator, about: Linearized) -> np.ndarray:
        own, unknowns = self.system(operator, *about[:2], _EXACTLY).own, Unknowns(about.estimate)
        return joint_covariance(self.stage, operator, about.design, own, unknowns)


@dataclass
class JointSystem:
    """The step's matrix. Its vectors have the ring terms, and then the amplitudes."""

    operator: Operator
    design: Design
    own: OwnBlocks
    max_steps: int
    _image: np.ndarray | float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        self.precision, self.weight = self.operator.precision, self.operator.weight
        self._cut = self.operator.terms.size

    def solve(self, right_side: np.ndarray, tolerance: float = _STEP_TOLERANCE) -> np.ndarray:
        """For one right-hand side or LANES, which it overwrites."""
        floor = _NEGLIGIBLE * _TYPICAL_SIGNAL_K * np.sqrt(self.weight @ self.operator.hits)
        self._image, limits = 0.0, (tolerance, self.max_steps)
        return conjugate_gradient(self, right_side, None, *limits, True, floor=floor).x

    def stepped(self, estimate: Estimate, step: np.ndarray) -> Estimate:
        unknowns, fitted, design = Unknowns(estimate), self.own.fitted, self.design
        moved, of_amplitudes = step[: self._cut], np.where(fitted, step[self._cut :], np.nan)
        # The ring terms are in K, and so change with their gain.
        factor = 1 + np.nan_to_num(of_amplitudes)[estimate.gains.step]
        assert estimate.ring_terms is not None
        x = (estimate.ring_terms + moved) / np.repeat(factor, np.diff(self.operator.terms.bounds))
        weights = design.ring_totals(self.weight * self.operator.hits)
        column_rms = np.sqrt(self.own.power / np.maximum(weights, 1e-300))
        change = np.abs(of_amplitudes)
        change[unknowns.amplitudes] *= column_rms[unknowns.amplitudes] / _TYPICAL_SIGNAL_K
        # The sky's own term counts only if it is all that is fitted.
        wanted = change[unknowns.wanted] if fitted[unknowns.wanted].any() else change
        return replace(
            unknowns.stepped(of_amplitudes),
            change=float(np.nanmax(wanted)),
            ring_terms=x,
            moved=np.subtract(x, estimate.ring_terms, out=moved).astype(self.precision),
        )

    def apply(
        self, kept: np.ndarray, direction: np.ndarray, image: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        cut = self._cut
        direction[cut:] = image[cut:] + kept * direction[cut:]
        along = self.design, direction[cut:]
        product, sums = self.operator.apply(kept, direction[:cut], image[:cut], *along)
        self._image = sums
        return product + (direction[cut:] * sums).sum(axis=0), sums

    def advance(
        self,
        length: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray:
        cut = self._cut
        x[cut:] += length * direction[cut:]
        residual[cut:] -= length * self._image
        size = self.operator.advance(length, direction[:cut], image[:cut], x[:cut], residual[:cut])
        image[cut:], more = self.own.precondition(residual[:cut], residual[cut:], image[:cut])
        return size + more

    def centre(self, x: np.ndarray) -> np.ndarray:
        self.operator.centre(x[: self._cut])
        return x

    def largest(self, values: np.ndarray) -> np.ndarray:
        return self.operator.largest(values)


def _with_own_sky(
    operator: Operator, estimate: Estimate, values: np.ndarray
) -> tuple[Estimate, CurrentSky]:
    """With its templates made from the map of these values, which hold the sky and the noise."""
    moments = operator.terms.entries.pixel_moments(operator.weight * operator.active, values)
    del values
    settled = estimate.smooth_nside if estimate.change < _SETTLED else None
    placed = PLACES[0] in operator.sky.entries.column_names
    sky = current_sky(moments, operator.sky.qu_nside, operator.sky.mask, settled, placed)
    del moments
    entries, smooth = operator.sky.entries, sky.smooth_qu
    amplitudes = {f.settings["kind"]: np.nan_to_num(f.amplitude) for f in estimate.templates}

    def made(each: FittedTemplate) -> FittedTemplate:
        known = Known(estimate.gains.inverse, each.amplitude, each.learnt, sky.noisy)
        learnt = each.template.learn(entries, sky.iqu, known)
        settings, shift = each.template.revised(entries, sky, learnt, amplitudes)
        own = {"settings": each.settings | settings, "amplitude": each.amplitude + shift}
        return replace(each, learnt=learnt, **own)

    templates = tuple(map(made, estimate.templates))
    smooth_nside = None if smooth is None else nside_of(smooth)
    return replace(estimate, templates=templates, sky=sky.iqu, smooth_nside=smooth_nside), sky


def _columns(
    operator: Operator,
    estimate: Estimate,
    sky: CurrentSky | None,
    residual: np.ndarray,
    noise: np.ndarray | None,
) -> np.ndarray:
    """A gain's column is all that it multiplies: the signal less ring terms and residual.

    A wrong gain leaves dipole in the map, and `subpixel` follows that inside the pixels. So the
    dipole's variation there then says nothing of the gain.
    """
    terms, free = operator.terms, [each for each in estimate.templates if each.is_free]
    regressors = [fitted.template.regressors(terms.entries, sky, fitted.learnt) for fitted in free]
    levels, scale = terms.levels(np.asarray(estimate.ring_terms)), estimate.gains.inverse

    def fill(view: TableView, out: np.ndarray) -> None:
        left = residual[view.place] if noise is None else residual[view.place] - noise[view.place]
        _gain_column(view.signal, view.ring_row, scale, terms.segments(view), levels, left, out)
        if PLACES[0] in view.columns and view.solar.size:
            out[:, 0] -= dipole_inside(view, terms.entries.ring_list)
        for k, column in enumerate((c for columns in regressors for c in columns(view)), 1):
            out[:, k] = column

    count = 1 + sum(each.error.shape[1] for each in free)
    terms.entries.fill(fill, columns := np.empty((len(terms.entries), count), np.float32))
    return columns


@kernel
def _gain_column(
    signal: np.ndarray,
    ring_row: np.ndarray,
    scale: np.ndarray,
    segment: np.ndarray,
    levels: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    for e in range(signal.size):
        out[e, 0] = signal[e] * scale[ring_row[e]] - levels[segment[e]] - residual[e]
