"""Warnings for detectors whose names tell of a frequency that the configuration does not."""

import re

from polkapix.config.schema import Config
from polkapix.errors import listing
from polkapix.units import same_band

_PLANCK_NAME = re.compile(r"0?(30|44|70|100|143|217|353|545|857)[-_]\d\d?[abms]?", re.IGNORECASE)
_LFI_NAME = re.compile(r"LFI[-_ ]?(1[89]|2[0-8])[MS]?", re.IGNORECASE)
_LITEBIRD_NAME = re.compile(r"\d{3}_\d{3}_\d{3}_\w\w_(\d{3})_[TB]")
# From here up, the dipole's second order is at least twice the thermodynamic one.
_LARGE_EFFECT_GHZ = 217.0


def named_frequency(name: str) -> float | None:
    """In GHz, for a name of Planck's or LiteBIRD's."""
    if match := _LFI_NAME.fullmatch(name):
        return 70.0 if int(match[1]) < 24 else 44.0 if int(match[1]) < 27 else 30.0
    match = _PLANCK_NAME.fullmatch(name) or _LITEBIRD_NAME.fullmatch(name)
    return float(match[1]) if match else None


def frequency_warnings(config: Config) -> list[str]:
    """A simulation makes the dipole that its analysis expects, so it may leave frequencies out."""
    found: dict[tuple[float, float | None], list[str]] = {}
    for detector in config.detectors if config.dipole != "none" else []:
        if not (named := named_frequency(detector.name)):
            continue
        given = detector.frequency_ghz
        matters = config.timelines and named >= _LARGE_EFFECT_GHZ
        if not same_band(named, given) if given else matters:
            found.setdefault((named, given), []).append(detector.name)
    return [
        f"The name of {listing(names, 6)} tells of {named:g} GHz, but "
        + (
            f"frequency_ghz is {given:g}: correct the one that is wrong."
            if given
            else "no frequency_ghz is given, so the dipole is taken as thermodynamic, which leaves "
            f"a quadrupole in the map: give frequency_ghz: {named:g}, unless the data were "
            "simulated that way."
        )
        for (named, given), names in found.items()
    ]
