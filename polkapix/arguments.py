"""The Python interface's arguments, checked as the configuration's settings are."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from polkapix.errors import PolkapixError, prefixed
from polkapix.limits import checked_nside
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.templates.carried import template_map
from polkapix.rings.ringset import RingSet


def check_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        raise PolkapixError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def nside_within(nside: int | None, finest: int, name: str, whose: str) -> int:
    nside = finest if nside is None else checked_nside(nside, name)
    if nside > finest:
        raise PolkapixError(f"{name} {nside} is finer than {whose} {finest}: lower it")
    return nside


def baseline_noise(rings: RingSet, baseline_s: float | None, noise: Any) -> Any:
    """The `noise` argument, which short baselines cannot do without."""
    own = rings.ring_list.baseline_s
    if baseline_s is not None and baseline_s != own:
        made = f"baselines of {own:g} s" if own else "no short baselines"
        raise PolkapixError(
            f"baseline_s: these rings have {made}, and keep no samples to cut anew: make them "
            f"with make_rings(..., baseline_s={baseline_s})"
        )
    return "measured" if own and noise in (None, "none") else noise


def noise_setting(given: Any, method: str = "none") -> NoiseSpectrum | Literal["measured"] | None:
    if given is None:
        return None
    from polkapix.config.noise import Prior
    from polkapix.config.templates import check_prior
    from polkapix.loading.configuration import parse_part

    noise = parse_part("noise", Prior, given, lambda noise: check_prior(noise, method))
    return noise if noise in (None, "measured") else noise.spectrum


def template_settings(
    given: Sequence[Mapping[str, Any] | str], method: str, rings: RingSet
) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """Each template's settings, and the maps of those that have one, ready for these rings."""
    if isinstance(given, str | Mapping):
        given = [given]
    if not given:
        return [], {}
    from polkapix.config.templates import TemplateSettings, check_templates
    from polkapix.formats.healpix_maps import read_sky
    from polkapix.loading.configuration import parse_part

    arrays = [each["map"] if _holds_array(each) else None for each in given]  # type: ignore[index]
    plain = [{**each, "map": None} if _holds_array(each) else each for each in given]  # type: ignore[dict-item]
    short = bool(rings.ring_list.baseline_s)
    parsed = parse_part(
        "templates",
        list[TemplateSettings],
        plain,
        lambda each: check_templates(each, method, short),
    )
    maps = {}
    for template, array in zip(parsed, arrays, strict=True):
        if early := template.model_fields_set & {"harmonics", "window_s"}:
            raise PolkapixError(
                f"templates: {template.label}: {min(early)} acts on the samples: give it in "
                "make_rings(..., plate={...})"
            )
        if template.kind != "sky":
            continue
        with prefixed(f"templates: {template.label}"):
            if template.map:
                read = read_sky(template.map, any_unit=True)
                stokes, frame = read.values, read.frame
            else:
                stokes, frame = _as_stokes(array), rings.frame
            maps[template.label] = template_map(stokes, frame, rings.frame, rings.nside)
    return [template.model_dump(mode="json", exclude={"map"}) for template in parsed], maps


def _holds_array(template: Any) -> bool:
    return isinstance(template, Mapping) and isinstance(
        template.get("map"), np.ndarray | list | tuple
    )


def _as_stokes(given: Any) -> np.ndarray:
    if given is None:
        raise PolkapixError("give its map, as a file or as a NESTED array")
    values: np.ndarray = np.atleast_2d(np.ma.filled(np.ma.asarray(given, float), np.nan))
    if values.ndim != 2 or len(values) not in (1, 3):
        raise PolkapixError(f"its map must be (npix,) or (3, npix), not {values.shape}")
    return np.pad(np.where(values < -1e30, np.nan, values), ((0, 3 - len(values)), (0, 0)))
