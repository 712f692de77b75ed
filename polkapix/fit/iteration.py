"""Offsets and gains in turn (the paper's section 8)."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.fit.convergence import is_finished, largest_change, require_convergence
from polkapix.fit.joint import JointFit, fit_joint, with_sky_inside
from polkapix.fit.leaks import widened
from polkapix.fit.offsets import Destriper, Estimate, Offsets
from polkapix.fit.per_detector import fit_per_detector, signal_inside
from polkapix.model.gains import Gains
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.templates.plate import taken_by_ring
from polkapix.model.terms import FittedTemplate, Instrument
from polkapix.progress import progress
from polkapix.rings.plate import blaming_plate
from polkapix.rings.ringset import RingList
from polkapix.sphere.resample import nside_of


@dataclass(frozen=True)
class Solution:
    """Gains and templates, and the offsets that go with them.

    gain_history: (iterations + 1, detectors, steps), the first guess first.
    offset_history: each iteration's r.m.s. difference from the final offsets, in K.
    fitted_templates, template_sky, covariance: as in `model.Instrument`.
    terms_nside: the finest at which a term that varies along a ring was fitted.
    noise: each detector's spectrum, if it was the prior.
    """

    ring_list: RingList = field(repr=False, metadata={"stored": "baselines"})
    gains: Gains
    offsets: Offsets
    gain_history: np.ndarray = field(repr=False)
    offset_history: np.ndarray = field(repr=False)
    fitted_templates: tuple[FittedTemplate, ...] = ()
    template_sky: np.ndarray | None = field(default=None, repr=False)
    covariance: np.ndarray | None = field(default=None, repr=False)
    terms_nside: int = 1
    noise: tuple[NoiseSpectrum, ...] = ()

    @classmethod
    def after(
        cls,
        destriper: Destriper,
        rounds: Iterable[tuple[Instrument, Offsets]],
        calibration: "Calibration | None" = None,
    ) -> "Solution":
        """From each iteration's instrument, and the offsets that were solved with it.

        With the calibration that fitted them, it has their errors.
        """
        gains, values = [], []
        for instrument, offsets in rounds:
            gains.append(instrument.gains.value)
            values.append(offsets.value)
        if calibration is not None:
            instrument = calibration.with_errors(instrument, offsets)
        distance = [np.sqrt(np.nanmean((earlier - values[-1]) ** 2)) for earlier in values[:-1]]
        own_nside = 1 if offsets.within is None else destriper.sky.entries.nside
        return cls(
            ring_list=destriper.sky.entries.ring_list,
            gains=instrument.gains,
            offsets=offsets,
            gain_history=np.array(gains),
            offset_history=np.array(distance),
            fitted_templates=instrument.templates,
            template_sky=instrument.sky,
            covariance=instrument.covariance,
            terms_nside=max(own_nside, 1 if instrument.sky is None else nside_of(instrument.sky)),
            noise=destriper.noise,
        )

    @property
    def baselines(self) -> RingList:
        """The released name of `ring_list`."""
        return self.ring_list

    @property
    def iterations(self) -> int:
        return len(self.gain_history) - 1

    @property
    def templates(self) -> dict[str, FittedTemplate]:
        """Those that were asked for, by name, and what ring-making took out of a plate."""
        asked = [f for f in self.fitted_templates if not f.template.is_sky]
        if taken := taken_by_ring(self.ring_list, self.gains):
            asked.append(FittedTemplate(*taken))
        return {f.name: f for f in asked}

    @property
    def instrument(self) -> Instrument:
        return Instrument(self.gains, self.fitted_templates, self.template_sky, self.covariance)


@dataclass(frozen=True)
class Calibration:
    """`destriper` has the calibration's own sky model. The method `none` fits templates alone."""

    destriper: Destriper
    method: str = "joint"
    calibrator: str = "total"

    @property
    def joint(self) -> JointFit:
        return JointFit(self.destriper, self.calibrator, self.method == "joint")

    def step(self, current: Instrument, offsets: Offsets) -> Estimate:
        if self.method != "per_detector":
            free_gains = self.method == "joint"
            with blaming_plate(self.destriper.sky.entries.ring_list):
                return fit_joint(self.destriper, self.calibrator, current, offsets, free_gains)
        sky, current = self.destriper.sky, with_sky_inside(self.destriper, current, offsets)
        inside = signal_inside(sky, current)
        gains = fit_per_detector(sky, self.calibrator, current.gains, offsets, inside)
        change = largest_change(gains.value, current.gains.value)
        return replace(Estimate.of(current), gains=gains, change=change)

    def with_errors(self, last: Instrument, offsets: Offsets) -> Instrument:
        """They can cost more than a step, so the joint fit finds them only once it has ended."""
        if self.method == "per_detector":
            return last
        with blaming_plate(self.destriper.sky.entries.ring_list):
            estimate = self.joint.start(last, offsets)
            return widened(self.joint, estimate, self.joint.with_errors(estimate))


def destripe_once(destriper: Destriper, instrument: Instrument) -> Solution:
    return Solution.after(destriper, [(instrument, destriper.offsets(instrument))])


def iterate(
    destriper: Destriper,
    calibration: Calibration,
    first_guess: Instrument,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """In one process, the steps that the workflow runs as rules."""

    def rounds() -> Iterable[tuple[Instrument, Offsets]]:
        instrument, changes = Estimate.of(first_guess), []
        offsets = destriper.offsets(instrument)
        yield instrument, offsets
        for _ in progress(range(max_iterations), "iterations"):
            instrument = calibration.step(instrument, offsets)
            changes.append(instrument.change)
            if finished := is_finished(changes, tolerance, max_iterations):
                require_convergence(changes, tolerance)
            offsets = destriper.offsets(instrument, offsets)
            yield instrument, offsets
            if finished:
                return

    return Solution.after(destriper, rounds(), calibration)
