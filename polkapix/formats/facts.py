"""Facts that a file's header or the configuration may state. Neither overrules the other."""

from collections.abc import Collection, Mapping
from typing import Any

from polkapix.errors import PolkapixError, listing
from polkapix.sphere.frames import frame_named
from polkapix.units import gigahertz, is_stated, standard_name

_FREQUENCY_KEYWORDS = ("FREQ", "FREQUENC", "FREQUENCY", "REF_FREQ", "NU_REF", "RESTFRQ", "RESTFREQ")


def agreed(where: str, what: str, stated: Any, key: str, setting: Any, default: Any = None) -> Any:
    """What the file states or the setting `key` gives. Without a default, one of them must."""
    if stated is not None and setting is not None and stated != setting:
        raise PolkapixError(
            f"{where}: its {what} is {stated}, but {key} says {setting}: "
            f"remove {key}, or correct the file"
        )
    for value in (stated, setting, default):
        if value is not None:
            return value
    raise PolkapixError(f"{where}: does not state its {what}: give {key}")


def agreed_frame(where: str, header: Mapping[str, Any], key: str, setting: str | None) -> str:
    stated = None
    if is_stated(text := str(header.get("COORDSYS", ""))):
        try:
            stated = frame_named(text)
        except PolkapixError as error:
            if setting is None:
                raise PolkapixError(f"{where}: COORDSYS: {error}, or give {key}") from None
    return agreed(where, "frame (COORDSYS)", stated, key, setting)


def agreed_convention(
    where: str,
    header: Mapping[str, Any],
    key: str,
    setting: str | None,
    default: str | None = "cosmo",
) -> str:
    text = str(header.get("POLCCONV", header.get("POLCONV", "")))
    stated = text.lower() if is_stated(text) else None
    if stated not in (None, "cosmo", "iau"):
        raise PolkapixError(f"{where}: POLCCONV is {text!r}: it must be COSMO or IAU")
    return agreed(where, "convention (POLCCONV)", stated, key, setting, default)


def agreed_unit(
    where: str,
    text: str,
    known: Collection[str],
    key: str,
    setting: str | None,
    default: str | None = None,
) -> str:
    """One of the `known` units. The setting stands in for a spelling that is not understood."""
    stated = standard_name(text) if standard_name(text) in known else None
    if is_stated(text) and stated is None and setting is None:
        raise PolkapixError(f"{where}: unknown unit {text!r}: give {key}, one of {listing(known)}")
    return agreed(where, "unit", stated, key, setting, default)


def stated_frequency(header: Mapping[str, Any]) -> float | None:
    """In GHz."""
    return next(filter(None, (gigahertz(header.get(key)) for key in _FREQUENCY_KEYWORDS)), None)
