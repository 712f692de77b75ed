"""All checks of one solution, and its diagnostics."""

from dataclasses import replace
from typing import NamedTuple

from polkapix.checks import chi_square, dipoles, inventory
from polkapix.checks.baseline_prior import check_baselines
from polkapix.checks.check import Check
from polkapix.checks.suitability import check_scan
from polkapix.checks.suspects import Evidence, judge_suspects
from polkapix.solve.diagnostics import Diagnostics, correlated_error, outliers
from polkapix.solve.iteration import Calibration, Solution
from polkapix.solve.offsets import Destriper


class Examination(NamedTuple):
    """`solution` has its gains' correlated errors."""

    solution: Solution
    diagnostics: Diagnostics
    checks: list[Check]


def examine(
    destriper: Destriper, calibration: Calibration | None, solution: Solution
) -> Examination:
    """The checks run from those that name one cause to those that only see a symptom."""
    ratio, error = correlated_error(calibration, solution)
    solution = replace(solution, gains=replace(solution.gains, error_correlated=error))
    evidence, entries = Evidence(destriper, solution), destriper.sky.entries
    diagnostics = Diagnostics(
        evidence.residuals.chi_square, outliers(evidence.residuals), ratio, error
    )
    checks = []
    if entries.has_dipole:
        checks += [
            dipoles.check_solar_dipole(evidence.residuals, evidence.dipoles, solution.gains),
            dipoles.check_orbit(evidence.dipoles, entries.frame),
        ]
    gross = next((check for check in checks if check.failed), None)
    judged, evidence = judge_suspects(
        evidence, calibration.method if calibration else "none", gross
    )
    symptoms = [
        chi_square.check_pixel_size(evidence.residuals),
        chi_square.check_detectors(evidence.residuals, lambda: evidence.dipoles),
        chi_square.check_sky_parts(evidence.residuals, evidence.kept_sky.pixel_chi_square),
        chi_square.check_rings(entries.baselines, outliers(evidence.residuals)),
        check_scan(evidence.residuals, lambda: evidence.dipoles),
    ]
    checks += [
        *judged,
        evidence.whole_sky.check_angle_is_steady(),
        *(symptom.hidden_by(gross) for symptom in symptoms),
        *check_baselines(destriper, solution),
        *inventory.check_left_out(solution),
        inventory.check_spikes(solution),
        inventory.check_weights(solution),
        *inventory.check_templates(solution),
    ]
    return Examination(solution, diagnostics, checks)
