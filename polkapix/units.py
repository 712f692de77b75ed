"""Units, in the many ways that files spell them."""

import math
import re

_KELVIN_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9} | dict.fromkeys(
    ("u", "μ", "mu", "micro"), 1e-6
)
_TEMPERATURE = re.compile(
    rf"({'|'.join(_KELVIN_PREFIXES)})(?:k|kelvins?)(?:cmb|t?thermo(?:dynamic)?)?"
)
_ANTENNA_TEMPERATURE = re.compile(
    rf"({'|'.join(_KELVIN_PREFIXES)})(?:k|kelvins?)(?:rj|rayleighjeans|ant|antenna)"
)
_GHZ = {"ghz": 1.0, "mhz": 1e-3, "khz": 1e-6, "hz": 1e-9, "thz": 1e3}
_FREQUENCY = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?)\s*([a-z]*)")
# Two figures for one band, such as its name and its measured centre, differ by less than this.
_SAME_BAND = 0.1
_UNSTATED = ("", "unknown", "none", "n/a")
_SPELLINGS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "millisecond", "milliseconds"),
    "us": ("us", "μs", "microsecond", "microseconds"),
    "ns": ("ns", "nanosec", "nanosecond", "nanoseconds"),
    "day": ("d", "day", "days"),
    "obt": ("obt", "2-16s", "2-16sec", "2-16second", "2-16seconds"),
    "rad": ("rad", "radian", "radians"),
    "deg": ("deg", "degree", "degrees", "°"),
    "km/s": ("km/s", "km/sec", "kms-1"),
    "m/s": ("m/s", "m/sec", "ms-1"),
}

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "day": 86400.0, "obt": 2.0**-16}
RADIANS = {"rad": 1.0, "deg": 0.017453292519943295}
KM_S = {"km/s": 1.0, "m/s": 1e-3}


def _bare(unit: str) -> str:
    # casefold also turns the micro sign into the Greek letter.
    return re.sub(r"\\(?:mathrm|rm|text)|[\s_,.(){}\[\]$\\^*]", "", unit.casefold())


def kelvin_per_unit(unit: str) -> float | None:
    """K_CMB in one `unit`, or None if it is not a thermodynamic temperature."""
    match = _TEMPERATURE.fullmatch(_bare(unit).replace("-", ""))
    return _KELVIN_PREFIXES[match[1]] if match else None


def antenna_kelvin_per_unit(unit: str) -> float | None:
    """K_RJ in one `unit`, or None if it is not a Rayleigh-Jeans temperature."""
    match = _ANTENNA_TEMPERATURE.fullmatch(_bare(unit).replace("-", ""))
    return _KELVIN_PREFIXES[match[1]] if match else None


def gigahertz(value: object, unit: str = "") -> float | None:
    """A frequency such as 143, `030`, `353 GHz` or 1.43e11, or None if it is not one."""
    match = _FREQUENCY.fullmatch(str(value).strip().casefold())
    if not match or not 0 < (number := float(match[1])) < math.inf:
        return None
    unstated = "hz" if number > 1e8 else "ghz"
    scale = _GHZ.get(match[2] or (_bare(unit) if is_stated(unit) else unstated))
    return None if scale is None else number * scale


def same_band(first_ghz: float, second_ghz: float) -> bool:
    return math.isclose(first_ghz, second_ghz, rel_tol=_SAME_BAND)


def is_stated(unit: str) -> bool:
    return _bare(unit) not in _UNSTATED


def standard_name(unit: str) -> str:
    """The key of SECONDS, RADIANS or KM_S that `unit` spells; otherwise `unit` itself."""
    return next((name for name, forms in _SPELLINGS.items() if _bare(unit) in forms), unit)


def same_unit(first: str, second: str) -> bool:
    if kelvin_per_unit(first) is not None:
        return kelvin_per_unit(first) == kelvin_per_unit(second)
    return first.strip() == second.strip() or not (is_stated(first) or is_stated(second))
