"""The kinds of template that are made of the sky inside the pixels, and what they need."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from polkapix.errors import listing

BEAM_KINDS = ("pointing", "beam_width", "ellipticity")
# No name that a user may give has a space. The first are the columns of `rings.places`.
PLACES = ("packed centre", "packed spread", "packed axes")
_SUBPIXEL = {"kind": "subpixel", "name": "sky inside pixels"}


def with_beams(
    templates: Iterable[Mapping[str, Any]], subpixel: bool, fwhm_arcmin: Sequence[float | None]
) -> list[dict[str, Any]]:
    """The settings of all templates that such rings are fitted with; the widths are by detector."""
    every, beams = [*templates, *[_SUBPIXEL] * subpixel], {"fwhm_arcmin": list(fwhm_arcmin)}
    return [{**t, **beams} if t["kind"] in (*BEAM_KINDS, "subpixel") else {**t} for t in every]


def beam_fault(
    kinds: Iterable[str], subpixel: bool, widths: Mapping[str, float | None]
) -> str | None:
    """Why these kinds of template cannot be fitted, if they cannot. `widths` are by name."""
    kinds, unknown = (
        [kind for kind in kinds if kind in BEAM_KINDS],
        [n for n in widths if not widths[n]],
    )
    if kinds and not subpixel:
        return f"{kinds[0]} is made of the sky inside the pixels, so it needs rings with subpixel"
    if unknown and (sized := [kind for kind in kinds if kind != "pointing"]):
        return (
            f"{sized[0]} is a share of the beam's width: give the fwhm_arcmin of {listing(unknown)}"
        )
    return None
