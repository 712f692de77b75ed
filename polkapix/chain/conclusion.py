"""The last step: a solution's errors, diagnostics and checks."""

from polkapix.checks.check import without_symptoms
from polkapix.checks.examine import Examination, examine
from polkapix.checks.noise_model import check_noise
from polkapix.fit.iteration import Calibration, Solution
from polkapix.fit.offsets import Destriper
from polkapix.noise.measure import MeasuredNoise


def concluded(
    destriper: Destriper,
    calibration: Calibration | None,
    solution: Solution,
    measured: MeasuredNoise | None,
) -> Examination:
    found = examine(destriper, calibration, solution)
    fault = next((check for check in found.checks if check.failed), None)
    for check in check_noise(destriper, found.solution, measured):
        if check.name not in {each.name for each in found.checks}:
            found.checks.append(check if measured or destriper.noise else check.hidden_by(fault))
    return found._replace(checks=without_symptoms(found.checks))
