"""One check's outcome."""

from typing import NamedTuple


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
        if fault is None or not self.failed:
            return self
        return Check.ok(
            self.name, f"Not judged: the fault that {fault.name} found would explain it."
        )


class Suspect(NamedTuple):
    """The check of one fault. `explained` is the χ² that the fault accounts for, if it is there."""

    check: Check
    explained: float = 0.0
