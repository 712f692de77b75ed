"""All checks of one solution, and its diagnostics."""

from dataclasses import replace
from typing import NamedTuple

from polkapix.checks import chi_square, dipoles, inventory
from polkapix.checks.check import Check
from polkapix.checks.optics import check_plate
from polkapix.checks.suitability import check_scan
from polkapix.checks.suspects import Evidence, judge_suspects
from polkapix.fit.diagnostics import Diagnostics, correlated_error, outliers
from polkapix.fit.iteration import Calibration, Solution
from polkapix.fit.offsets import Destriper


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
    gross, method = [], calibration.method if calibration else "none"
    if entries.has_dipole:
        gross = [
            dipoles.check_orbit(evidence.dipoles, entries.frame),
            dipoles.check_solar_dipole(evidence.residuals, evidence.dipoles, solution.gains),
        ]
    plate = check_plate(solution)
    known_fault = plate or next((c for c in gross if c.failed), None)
    judged, evidence = judge_suspects(evidence, method, known_fault)
    if plate:
        judged = [plate, *(c.hidden_by(plate) for c in judged if c.name != plate.name)]
    drift = next((c for c in judged if c.failed and c.name in ("gain_drift", "nonlinearity")), None)
    residuals = evidence.residuals
    pixels = chi_square.check_pixel_size(residuals)
    checks = [
        *(
            check.hidden_by(drift if dipoles.MAY_DRIFT in check.message else None)
            for check in gross
        ),
        *judged,
        evidence.whole_sky.check_angle_is_steady(),
        *inventory.check_left_out(solution),
        inventory.check_spikes(solution),
        inventory.check_jumps(solution),
        inventory.check_weights(solution).hidden_by(pixels if pixels.failed else None),
        *inventory.check_templates(solution, calibration),
        check_scan(residuals, lambda: evidence.dipoles),
        pixels,
        chi_square.check_sky_parts(residuals, evidence.kept_sky.pixel_chi_square, solution),
        chi_square.check_rings(residuals),
        *chi_square.check_prior(destriper, solution),
        chi_square.check_detectors(residuals, lambda: evidence.dipoles, solution.gains),
    ]
    return Examination(solution, diagnostics, checks)
