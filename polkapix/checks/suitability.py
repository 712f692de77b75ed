"""Which of ring offsets, spin harmonics and short baselines suits a scan and its noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polkapix.checks.check import Check
from polkapix.checks.chi_square import spin_excess, typical_chi_square
from polkapix.checks.ring_dipoles import RingDipoles
from polkapix.solve.circles import is_circle
from polkapix.solve.residuals import Residuals

FEWEST_TURNS = 0.95
_USUAL_BASELINE_S, _BASELINES_PER_KNEE_PERIOD, _FEWEST_SAMPLES = 4.0, 8, 4
# The power at the spin frequency, over that at high frequencies, beyond which noise is not white.
_RED = 2.0


class Survey(NamedTuple):
    """spin_hz: None unless the rings repeat circles. knee_hz: 0 if white, and None if unknown."""

    spin_hz: float | None
    knee_hz: float | None
    interval_s: float

    @property
    def baseline_s(self) -> float:
        wanted = 1 / (_BASELINES_PER_KNEE_PERIOD * self.knee_hz) if self.knee_hz else None
        return float(f"{max(wanted or _USUAL_BASELINE_S, _FEWEST_SAMPLES * self.interval_s):.1g}")

    @property
    def best(self) -> str:
        if self.spin_hz is None:
            return "rings" if self.knee_hz == 0 else "baselines"
        drifts = self.knee_hz is None or self.knee_hz > self.spin_hz / 2
        return "harmonics" if drifts else "rings"

    def advice(self, has_prior: bool, has_baselines: bool) -> str:
        scan = "The scan does not repeat a circle within each ring"
        if self.spin_hz:
            scan = f"The rings repeat circles, one every {1 / self.spin_hz:.3g} s"
        noise = "these samples cannot tell the noise from the sky"
        if self.knee_hz is not None:
            knee = f"has a knee near {self.knee_hz:.1g} Hz"
            noise = f"the noise {knee if self.knee_hz else 'is white'}"
        method, settings = {
            "rings": (
                "One offset for each ring suits them",
                "leave out destriping.noise and destriping.baseline_s",
            ),
            "harmonics": (
                "Spin harmonics suit them",
                "set destriping.noise: measured, and leave out destriping.baseline_s",
            ),
            "baselines": (
                "Short baselines suit them",
                f"set destriping.baseline_s: {self.baseline_s:g} and destriping.noise: measured",
            ),
        }[self.best]
        chosen = "baselines" if has_baselines else "harmonics" if has_prior else "rings"
        if chosen == self.best and (has_prior or not has_baselines):
            return f"{scan}, and {noise}. {method}, as configured."
        return f"{scan}, and {noise}. {method}: {settings}."


def check_scan(residuals: Residuals, dipoles: Callable[[], RingDipoles]) -> Check:
    baselines, name = residuals.baselines, "scan"
    if baselines.baseline_s:
        return Check.ok(name, "Short baselines suit any scan.")
    table = baselines.table
    turns = (table["stop"] - table["start"]) * table["spin_rate"] / (2 * np.pi)
    repeats = is_circle(baselines) & (turns > FEWEST_TURNS)
    if table["hits"][repeats].sum() >= table["hits"].sum() / 2:
        return Check.ok(name, "The rings repeat their circles.")
    with np.errstate(invalid="ignore"):
        ratio = spin_excess(residuals, dipoles()) / np.maximum(typical_chi_square(residuals), 1)
    if not (ratio > _RED).any():
        return Check.ok(name, "The rings do not repeat circles, but little drifts within them.")
    message = (
        "The rings do not repeat circles, and within them the noise drifts, with "
        f"{np.nanmax(ratio):.2g} times more power on the longest scales. One offset for each ring "
        "leaves that in the map as stripes: set destriping.baseline_s, for instance to "
        f"{_USUAL_BASELINE_S:g}, and destriping.noise: measured."
    )
    return Check.warning(name, message)
