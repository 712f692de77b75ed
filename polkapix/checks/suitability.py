"""Which of ring offsets, spin harmonics and short baselines suits a scan and its noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polkapix.checks.check import Check
from polkapix.checks.chi_square import spin_excess, typical_chi_square
from polkapix.checks.ring_dipoles import RingDipoles
from polkapix.fit.residuals import Residuals
from polkapix.model.circles import is_circle

FEWEST_TURNS = 0.95
_USUAL_BASELINE_S, _BASELINES_PER_KNEE_PERIOD, _FEWEST_SAMPLES = 4.0, 8, 4
# The power at the spin frequency, over that at high frequencies, beyond which noise is not white.
_RED = 2.0
# Of the white noise's power; and a circle crosses about so many pixels for each unit of nside.
_MOST_LEAK, _PIXELS_AN_NSIDE = 0.15, 7.7


class Survey(NamedTuple):
    """spin_hz: None unless the rings repeat circles. knee_hz: 0 if white, and None if unknown.

    wander_rad: how far a typical ring strays from the circle nearest to it.
    """

    spin_hz: float | None
    knee_hz: float | None
    interval_s: float
    wander_rad: float
    alpha: float = 1.0
    ring_s: float = 0.0

    @property
    def baseline_s(self) -> float:
        wanted = 1 / (_BASELINES_PER_KNEE_PERIOD * self.knee_hz) if self.knee_hz else None
        return float(f"{max(wanted or _USUAL_BASELINE_S, _FEWEST_SAMPLES * self.interval_s):.1g}")

    def leak(self, nside: int) -> float:
        """The power of the drifts that no harmonic removes, over the white noise's.

        From turn to turn the samples slide along the circle, so a pixel's share of them beats.
        """
        if not (self.spin_hz and self.knee_hz):
            return 0.0
        samples, order = 1 / (self.spin_hz * self.interval_s), np.arange(1, 17)
        hits = samples / (_PIXELS_AN_NSIDE * nside)
        beats = np.abs(order * samples - np.rint(order * samples)) * self.spin_hz * self.ring_s
        power = (self.knee_hz * self.ring_s / beats.clip(1)) ** self.alpha * beats.clip(0, 1) ** 2
        return float(power @ np.minimum(2, (np.pi * order * hits) ** -2.0) * hits / samples)

    def best(self, nside: int) -> str:
        if self.spin_hz is None:
            return "rings" if self.knee_hz == 0 else "baselines"
        if self.leak(nside) > _MOST_LEAK:
            return "baselines"
        return "harmonics" if self.knee_hz is None or self.knee_hz > self.spin_hz / 2 else "rings"

    def advice(self, nside: int, has_prior: bool, has_baselines: bool) -> str:
        scan = "The scan does not repeat a circle within each ring"
        if self.spin_hz:
            scan = f"The rings repeat circles, one every {1 / self.spin_hz:.3g} s"
        noise = "these samples cannot tell the noise from the sky"
        if self.knee_hz is not None:
            knee = f"has a knee near {self.knee_hz:.1g} Hz"
            noise = f"the noise {knee if self.knee_hz else 'is white'}"
        best, changes = self.best(nside), []
        method = (
            "Spin harmonics suit them"
            if best == "harmonics"
            else "One offset for each ring suits them"
        )
        if best == "baselines":
            method = "Short baselines suit them"
            method += ", since harmonics would miss the drifts between turns" * bool(self.spin_hz)
        for key, value, wanted, given in (
            ("destriping.baseline_s", f"{self.baseline_s:g}", best == "baselines", has_baselines),
            ("destriping.noise", "measured", best != "rings", has_prior),
        ):
            if wanted != given:
                changes.append(f"set {key}: {value}" if wanted else f"leave out {key}")
        todo = f": {', and '.join(changes)}" if changes else ", as configured"
        return f"{scan}, and {noise}. {method}{todo}."


def check_scan(residuals: Residuals, dipoles: Callable[[], RingDipoles]) -> Check:
    ring_list, name = residuals.ring_list, "scan"
    if ring_list.baseline_s:
        return Check.ok(name, "Short baselines suit any scan.")
    table = ring_list.table
    turns = (table["stop"] - table["start"]) * table["spin_rate"] / (2 * np.pi)
    repeats = is_circle(ring_list) & (turns > FEWEST_TURNS)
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
