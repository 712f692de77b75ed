"""One check's outcome, and which of several warnings names their cause."""

from typing import NamedTuple

from polkapix.checks.plate import LOST

OPTICAL = ("pointing", "beam_moments", "beam_width", "ellipticity", "zodiacal", "nonlinearity")
# A fault that one of these finds may raise any later one too.
_CAUSES_FIRST = (
    *("plate", "orbit", "solar_dipole", *OPTICAL, "orbit_fit", "gain_drift", "steady_angle"),
    *("polarizers", "scan", "pixel_size", "chi_square_sky", "chi_square_rings", "noise_model"),
    *("shared_noise", "baselines", "chi_square_detectors"),
)


class Check(NamedTuple):
    """`status` is `ok` or `warning`. A warning names the likely cause, and its cure."""

    name: str
    status: str
    message: str

    @classmethod
    def ok(cls, name: str, message: str) -> "Check":
        return cls(name, "ok", message)

    @classmethod
    def warning(cls, name: str, message: str) -> "Check":
        return cls(name, "warning", message)

    @property
    def failed(self) -> bool:
        return self.status == "warning"

    def hidden_by(self, fault: "Check | None") -> "Check":
        """A warning becomes a remark, if that other fault would raise it too."""
        if fault is None or fault == self or not self.failed:
            return self
        reason = f"Not judged: the fault that {fault.name} found could explain this."
        return Check.ok(self.name, f"{reason} {self.message}")


class Suspect(NamedTuple):
    """The check of one fault. `explained` is the χ² that the fault accounts for, if it is there."""

    check: Check
    explained: float = 0.0


def without_symptoms(checks: list[Check]) -> list[Check]:
    """A misstated plate comes before every other cause."""
    causes = [check for check in checks if LOST in check.message]
    causes += [c for name in _CAUSES_FIRST for c in checks if c.name == name and c.failed]
    if causes and causes[0].name == "pixel_size":
        # Bright sky inside the pixels makes the rings that cross it look noisy.
        causes += [check for check in checks if check.name == "ring_weights"]
    return [c.hidden_by(causes[0]) if c in causes else c for c in checks]
