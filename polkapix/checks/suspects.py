"""Which faults the residuals point to, when one fault also leaves traces in the tests of others.

The fault that explains most is fitted on trial, and the rest are judged on what that leaves.
The trial changes no result.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polkapix.checks import dipoles
from polkapix.checks.check import OPTICAL, Check, Suspect
from polkapix.checks.chi_square import check_sky_parts
from polkapix.checks.optics import optical_suspects
from polkapix.checks.ring_dipoles import RingDipoles
from polkapix.checks.sky_terms import SkyTerms
from polkapix.checks.swaps import check_swaps
from polkapix.errors import PolkapixError
from polkapix.fit.iteration import Calibration, Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals

# The templates that stand in for each fault, in the order of trial.
_TRIALS: dict[str, list[dict[str, Any]]] = {
    "lag": [{"kind": "lag", "name": dipoles.TRIAL_LAG, "time_constants_s": [0.7, 2.5]}],
    "bandpass": [{"kind": "brightness"}],
}
_TRIAL_STEPS, _TRIAL_TOLERANCE = 2, 1e-7
# A fault that explains less than this share of the largest one's χ² may be only a trace of it.
_TRACE = 0.2
_BEND_EXPLAINS = 0.7
# The solar dipole has vouched for the common gain to about this.
_MOST_COMMON_CHANGE = 0.02


@dataclass(frozen=True)
class Evidence:
    """The sums over a solution's residuals that the checks read, each made when first needed."""

    destriper: Destriper
    solution: Solution

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals.of(self.destriper, self.solution.instrument, self.solution.offsets)

    @cached_property
    def dipoles(self) -> RingDipoles:
        return RingDipoles.of(self.residuals)

    @cached_property
    def kept_sky(self) -> SkyTerms:
        return SkyTerms(self.residuals)

    @cached_property
    def whole_sky(self) -> SkyTerms:
        """A mask hides the bright sky, where the detectors' differences show best."""
        if self.destriper.sky.mask is None:
            return self.kept_sky
        solution = self.solution
        return SkyTerms(Residuals.of(self._plain(True), solution.instrument, solution.offsets))

    def suspects(self, method: str) -> dict[str, Suspect]:
        entries = self.destriper.sky.entries
        kinds = {each.settings["kind"] for each in self.solution.fitted_templates}
        known = {
            kind: max(np.fmax.reduce(f.error, axis=None) for f in fitted)
            for kind in ("sky", "angle", "efficiency", "lag")
            if (fitted := [f for f in self.solution.fitted_templates if f.settings["kind"] == kind])
        }
        found = [self.whole_sky.check_bandpass(known), self.whole_sky.check_polarizers(known)]
        if entries.has_dipole:
            ring_list, vectors = entries.ring_list, self.dipoles
            found[:0] = [
                dipoles.check_orbit_fits(ring_list, vectors, entries.frame),
                dipoles.check_drift(ring_list, vectors, self.solution.gains, method),
                dipoles.check_gains_agree(ring_list, vectors, method),
                dipoles.check_lag(ring_list, vectors, kinds),
            ]
        found += optical_suspects(self.residuals, self.solution)
        return _bend_before_drift({suspect.check.name: suspect for suspect in found})

    def swap(self, suspects: dict[str, Suspect]) -> Check | None:
        """Tried only if χ² is uneven over the sky, and nothing on the sky explains that."""
        if suspects["bandpass"].explained or suspects["polarizers"].explained:
            return None
        if not check_sky_parts(
            self.residuals, self.kept_sky.pixel_chi_square, self.solution
        ).failed:
            return None
        solution = replace(self.solution, offsets=replace(self.solution.offsets, within=None))
        return check_swaps(self._plain(False), solution, self.residuals)

    def with_joint_gains(self) -> "Evidence | None":
        """Gains that disagree distort every other test. None if the orbit does not calibrate."""
        trial = self.on_trial([], True) if self.destriper.sky.entries.has_dipole else None
        if trial is None:
            return None
        common = np.nanmean(trial.solution.gains.value / self.solution.gains.value)
        return trial if abs(common - 1) < _MOST_COMMON_CHANGE else None

    def on_trial(self, templates: list[dict[str, Any]], free_gains: bool) -> "Evidence | None":
        """With those templates fitted too; None if the data cannot fix them."""
        instrument, offsets = (
            self.solution.instrument,
            replace(self.solution.offsets, within=None),
        )
        instrument, kept = instrument.with_templates(templates), self._plain(False)
        fitted_on = self._plain("brightness" in [fitted.name for fitted in instrument.templates])
        calibration = Calibration(fitted_on, "joint" if free_gains else "none")
        try:
            for _ in range(_TRIAL_STEPS):
                instrument = calibration.step(instrument, offsets)
                offsets = kept.offsets(instrument, offsets)
            # Errors cost more than steps, and only gains that are tried alone are judged by them.
            last = [(instrument, offsets)]
            return Evidence(kept, Solution.after(kept, last, None if templates else calibration))
        except PolkapixError:
            return None

    def _plain(self, unmasked: bool) -> Destriper:
        sky = replace(self.destriper.sky, mask=None) if unmasked else self.destriper.sky
        return replace(self.destriper, sky=sky, noise=(), solver="cg", tolerance=_TRIAL_TOLERANCE)


def judge_suspects(
    evidence: Evidence, method: str, known_fault: Check | None
) -> tuple[list[Check], Evidence]:
    """Each suspect's check, and the evidence that is left once the faults found are fitted."""
    suspects = evidence.suspects(method)
    judged: dict[str, Check] = {}
    if known_fault is None and (swap := evidence.swap(suspects)):
        return [
            swap if n == swap.name else s.check.hidden_by(swap) for n, s in suspects.items()
        ], evidence
    free_gains = method == "joint"
    doubtful = known_fault is None and any(suspect.explained for suspect in suspects.values())
    if doubtful and not free_gains and (trial := evidence.with_joint_gains()):
        check = dipoles.check_against_joint(evidence.solution.gains, trial.solution.gains, method)
        judged[check.name], free_gains = check, True
        evidence, suspects = trial, trial.suspects(method)
    while known_fault is None and (fault := _next_trial(suspects, judged)):
        judged[fault] = suspects[fault].check
        if trial := evidence.on_trial(_TRIALS[fault], free_gains):
            if fault == "lag":
                judged[fault] = dipoles.check_fitted_lag(evidence.solution, trial.solution)
            before, evidence, suspects = suspects, trial, trial.suspects(method)
            for name, suspect in suspects.items():
                if name not in judged and 0 < suspect.explained < _TRACE * before[name].explained:
                    judged[name] = suspect.check.hidden_by(judged[fault])
        else:
            known_fault = judged[fault]
    rest = {name: suspect for name, suspect in suspects.items() if name not in judged}
    for name, suspect in rest.items():
        leader = max(rest.values(), key=lambda each: each.explained)
        trace = leader.check.failed or suspect.explained < _TRACE * leader.explained
        judged[name] = suspect.check.hidden_by(leader.check if trace else None)
    return [judged[name] for name in suspects], evidence


def _next_trial(suspects: dict[str, Suspect], judged: dict[str, Check]) -> str | None:
    found = {name: s.explained for name, s in suspects.items() if name not in judged}
    if max(found, key=found.__getitem__, default=None) in (*OPTICAL, "plate"):
        return None
    least = _TRACE * max(found.values(), default=0)
    return next((name for name in _TRIALS if found.get(name, 0) > least), None)


def _bend_before_drift(suspects: dict[str, Suspect]) -> dict[str, Suspect]:
    """A free drift explains more than a bend does, even if the bend is its whole cause."""
    drift, bend = suspects.get("gain_drift"), suspects.get("nonlinearity")
    if drift and bend and drift.explained > bend.explained > _BEND_EXPLAINS * drift.explained:
        return suspects | {"gain_drift": Suspect(drift.check.hidden_by(bend.check))}
    return suspects
