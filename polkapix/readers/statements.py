"""Where the configuration contradicts what the files state of their detectors."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from polkapix.config.schema import Config, DetectorSettings
from polkapix.errors import PolkapixError, listing
from polkapix.timelines.detector import gain_against_unit
from polkapix.units import kelvin_per_unit, same_band

# Each allows for a value that was typed with two decimals, or with one.
_SAME_EFFICIENCY, _SAME_ANGLE_DEG = 0.0051, 0.051


class Stated(NamedTuple):
    """What a file says of one detector. `unit` is its signal's."""

    unit: str = ""
    efficiency: float | None = None
    frequency_ghz: float | None = None
    angle_deg: float | None = None


class _Conflict(NamedTuple):
    """Of those of one `kind`, only the first is told in full."""

    kind: tuple[object, ...]
    text: str


def disagreements(config: Config, statements: Iterable[tuple[str, str, Stated]]) -> list[str]:
    """A warning for each kind. `statements` are a file, a detector's name and what is stated.

    Raises PolkapixError for a gain that would put the map in another unit than it claims.
    """
    detectors = {detector.name: detector for detector in config.detectors}
    found: dict[tuple[object, ...], tuple[str, str, dict[str, None]]] = {}
    for path, name, stated in statements:
        for kind, text in _conflicts(config, path, detectors[name], stated):
            found.setdefault(kind, (path, text, {}))[2][name] = None
    return [
        f"In {path}: {text}{_likewise(list(names)[1:])}" for path, text, names in found.values()
    ]


def _likewise(others: list[str]) -> str:
    return f". The same goes for {listing(others, 6)}." if others else "."


def _conflicts(
    config: Config, path: str, given: DetectorSettings, stated: Stated
) -> Iterator[_Conflict]:
    name = given.name
    if text := gain_against_unit(name, given.gain, stated.unit):
        # Simulators label a signal K unless told otherwise, but any other prefix is meant.
        if config.calibration.method == "none" and kelvin_per_unit(stated.unit) not in (None, 1):
            raise PolkapixError(f"{path}: {text}")
        yield _Conflict(("gain",), text)
    if _differ(given.efficiency, stated.efficiency, _SAME_EFFICIENCY):
        yield _Conflict(
            ("efficiency",),
            f"the efficiency of {name} is stated as {stated.efficiency:.4g}, but the configuration "
            f"gives {given.efficiency:.4g}, which is used, and scales Q and U: leave efficiency "
            "out to take the file's",
        )
    if _differ(given.angle_deg, stated.angle_deg, _SAME_ANGLE_DEG, period=180):
        yield _Conflict(
            ("angle",),
            f"the angle of {name} is stated as {stated.angle_deg:.6g}°, but its angle_deg is "
            f"{given.angle_deg:.6g}: leave angle_deg out to take the file's",
        )
    if not (ghz := stated.frequency_ghz) or config.dipole == "none":
        return
    if given.frequency_ghz is None:
        yield _Conflict(
            ("no frequency", ghz),
            f"the frequency of {name} is stated as {ghz:g} GHz, but the configuration has none, so "
            f"the dipole is taken as thermodynamic: give frequency_ghz: {ghz:g}, unless the data "
            "were simulated that way",
        )
    elif not same_band(given.frequency_ghz, ghz):
        yield _Conflict(
            ("frequency",),
            f"the frequency of {name} is stated as {ghz:g} GHz, but its frequency_ghz is "
            f"{given.frequency_ghz:g}: correct the one that is wrong",
        )


def _differ(given: float | None, stated: float | None, slack: float, period: float = 0) -> bool:
    if given is None or stated is None:
        return False
    gap = given - stated
    return abs((gap + period / 2) % period - period / 2 if period else gap) > slack
