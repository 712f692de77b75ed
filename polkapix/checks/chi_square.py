"""Checks on the size of the residuals: by detector, ring and part of the sky, and within pixels."""

from collections.abc import Callable

import numpy as np

from polkapix.checks.check import Check
from polkapix.checks.ring_dipoles import RingDipoles
from polkapix.errors import listing
from polkapix.fit.diagnostics import outliers
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Destriper
from polkapix.fit.residuals import Residuals
from polkapix.model.gains import Gains
from polkapix.model.views import TableView
from polkapix.rings.rings import PLACES
from polkapix.sphere.frames import rotation
from polkapix.sphere.pixels import nested_shift, pixel_centres
from polkapix.weights.loudness import is_noiseless

_PLAUSIBLE = 0.7, 1.4
# White noise has as much power at the spin frequency as elsewhere, and 1/f noise more than this.
_RED = 1.2
_NOISELESS = 0.05
_REGION_NSIDE, _REGION_EXCESS, _BRIGHT_SHARE = 2, 1.5, 0.02
# The share of the sky's variation inside a pixel that the means around it may fail to show.
_UNRESOLVED = 0.1
# Of the white noise's variance.
_LEAST_SHARED = 0.15
_SAMPLED_ENTRIES = 200_000
# Under a true prior, the χ² of the fitted baselines is below 1 for each.
_MOST_PRIOR_COST, _BY_CHANCE = 2.0, 50.0


def typical_chi_square(residuals: Residuals) -> np.ndarray:
    """The median over each detector's rings, scaled to be a mean; NaN for one with none."""
    freedom = residuals.freedom
    return _medians(residuals, residuals.chi_square / (1 - 2 / (9 * freedom)) ** 3)


def spin_excess(residuals: Residuals, dipoles: RingDipoles) -> np.ndarray:
    """By detector: the typical power in a ring's dipole, over that of white noise."""
    return _medians(residuals, dipoles.excess()) / np.log(2)


def _medians(residuals: Residuals, by_ring: np.ndarray) -> np.ndarray:
    known, ring_list = np.isfinite(residuals.chi_square), residuals.ring_list
    owns = (by_ring[known & (ring_list.detector == d)] for d in range(len(ring_list.names)))
    return np.array([np.median(own) if own.size else np.nan for own in owns])


def check_detectors(
    residuals: Residuals, dipoles: Callable[[], RingDipoles], gains: Gains
) -> Check:
    """1/f noise raises χ² too, but raises the power at the spin frequency far more."""
    chi_square, names = typical_chi_square(residuals), np.array(residuals.ring_list.names)
    freedom = residuals.ring_list.by_detector(np.nan_to_num(residuals.freedom))
    real = np.abs(chi_square - 1) > 7 * np.sqrt(2 / np.maximum(freedom, 1))
    low = real & (chi_square > _NOISELESS) & (chi_square < _PLAUSIBLE[0])
    table = residuals.ring_list.table
    for d in np.flatnonzero(low).tolist():
        low[d] = not is_noiseless(table[residuals.ring_list.of(d)])
    high = real & (chi_square > _PLAUSIBLE[1])
    if high.any():
        high &= spin_excess(residuals, dipoles()) < _RED * chi_square

    off = next((chosen for chosen in (high, low) if chosen.any()), np.isfinite(chi_square))
    named = listing(f"{n} {c:.3g}" for n, c in zip(names[off], chi_square[off], strict=True))
    name, found = "chi_square_detectors", "χ² per degree of freedom is"
    if not (high | low).any():
        return Check.ok(name, f"{found}: {named or 'not known'}.")
    cure = "Correct sigma, or leave it out to have it measured."
    if gains.sigma_measured is not None and gains.sigma_measured[off].all():
        cure = "The sigma measured between samples does not hold in pixels: check the pointing, "
        cure += "any filter and unflagged glitches, or give sigma."
    how, errors = ("high, and not from 1/f noise", "small") if high.any() else ("low", "large")
    effect = f"The map's variances and the gains' errors are too {errors}."
    return Check.warning(name, f"{found} too {how}: {named}. {effect} {cure}")


def check_rings(residuals: Residuals) -> Check:
    if not (outlier := outliers(residuals)).any():
        return Check.ok("chi_square_rings", "No ring's χ² stands out.")
    message = (
        f"Outliers in χ², kept in the map: {residuals.ring_list.describe(outlier)}. They hold "
        "something that is neither sky nor their own white noise, such as a glitch, a jump or a "
        f"planet: flag those samples. If they all cross the bright sky, {_mask(residuals)}."
    )
    return Check.warning("chi_square_rings", message)


def check_prior(destriper: Destriper, solution: Solution) -> list[Check]:
    """What breaks the prior of short baselines is smeared over the map."""
    weight = solution.gains.weight(destriper.sky.entries.nside) * (solution.offsets.group >= 0)
    cost, count = destriper.terms.prior_fit(weight, solution.offsets.within)
    if not (broken := cost > _MOST_PRIOR_COST * count + _BY_CHANCE).any():
        sound = "The short baselines vary no more than their prior allows."
        return [Check.ok("baselines", sound)] if count.any() else []
    message = (
        f"The short baselines have {cost[broken].sum() / count[broken].sum():.3g} times the "
        f"variance that their prior allows, in {solution.ring_list.describe(broken)}. This "
        "distorts the map and the gains. If the signal jumps, start a new ring number there, and "
        "flag any burst of noise. Otherwise mask more of the bright sky, or raise the nside."
    )
    return [Check.warning("baselines", message)]


def _mask(residuals: Residuals) -> str:
    return "mask it" if residuals.operator.sky.mask is None else "widen the mask"


def check_sky_parts(
    residuals: Residuals, pixel_chi_square: np.ndarray, solution: Solution
) -> Check:
    check = _sky_parts(residuals, pixel_chi_square)
    if check.failed and (inside := _inside_pixels(residuals, solution)) is not None:
        return _sky_parts(residuals, pixel_chi_square / (1 + _UNRESOLVED**2 * inside))
    return check


def _inside_pixels(residuals: Residuals, solution: Solution) -> np.ndarray | None:
    """By pixel: the χ² for each entry of the variation that `subpixel` took out."""
    if (inside := solution.instrument.subpixel) is None or inside.learnt is None:
        return None
    entries = residuals.entries
    columns = inside.template.columns(entries.ring_list, None, inside.learnt)

    def fill(view: TableView, out: np.ndarray) -> None:
        out[:] = residuals.weight[view.ring_row] * view.hits * columns(view)[0] ** 2

    entries.fill(fill, squares := np.empty(len(entries), np.float32))
    return np.add.reduceat(squares, entries.start[:-1]) / np.diff(entries.start)


def _sky_parts(residuals: Residuals, pixel_chi_square: np.ndarray) -> Check:
    entries, used = residuals.entries, residuals.where_used
    sky, nside = residuals.operator.sky, min(_REGION_NSIDE, entries.nside)
    patch = np.diff(sky.patches)
    freedom = np.diff(entries.start) - 1 - 2 * sky.polarized / np.repeat(patch, patch)
    freedom, chi_square = np.maximum(used(freedom), 0), used(pixel_chi_square)
    region = used(entries.pixels) >> nested_shift(entries.nside, nside)
    intensity = used(residuals.sky[:, 0])
    bright = intensity > np.quantile(intensity[:: 1 + intensity.size // 10_000], 1 - _BRIGHT_SHARE)
    label = np.where(bright, 12 * nside**2, region)
    total, count = (np.bincount(label, v, 12 * nside**2 + 1) for v in (chi_square, freedom))
    known = np.flatnonzero((count > 30) & (total > 0))
    if known.size < 8:
        return Check.ok("chi_square_sky", "Not tested: too little of the sky is seen.")
    reduced = total[known] / count[known]
    excess = np.log(reduced / np.median(reduced))
    width = np.maximum(1.4826 * np.median(np.abs(excess)), np.sqrt(2 / count[known]))
    high = (excess > np.maximum(7 * width, np.log(_REGION_EXCESS))) & (reduced > _REGION_EXCESS)
    if not high.any():
        return Check.ok("chi_square_sky", "χ² is even over the sky.")
    worst = np.argmax(excess * high)
    where = "on the brightest sky"
    if known[worst] < 12 * nside**2:
        x, y, z = rotation(entries.frame, "galactic") @ pixel_centres(known[[worst]], nside)[:, 0]
        longitude, latitude = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(z))
        where = f"near l = {longitude:.0f}°, b = {latitude:.0f}°"
    message = (
        f"χ² is {reduced[worst]:.3g} {where}, and {np.median(reduced):.3g} elsewhere. The sky "
        f"there is not what the model allows: {_mask(residuals)}, or raise the nside. Detectors "
        "that differ in bandpass do this too, as do a wrong angle ψ and swapped signals."
    )
    return Check.warning("chi_square_sky", message)


def check_pixel_size(residuals: Residuals) -> Check:
    name, nside = "pixel_size", residuals.entries.nside
    share, error = 0.0, 0.0
    if np.nanmax(typical_chi_square(residuals), initial=0) > 1 + _LEAST_SHARED / 2:
        share, error = _shared_roughness(residuals)
    if not share > max(_LEAST_SHARED, 5 * error):
        return Check.ok(
            name, f"The sky's structure inside pixels of nside {nside} is below the noise."
        )
    cure = (
        "Raise rings.nside, destriping.nside and calibration.nside, and lower maps.nside alone for "
        "a coarse map."
    )
    if PLACES[0] not in residuals.entries.column_names:
        cure = (
            f"Set rings.subpixel: true, if the pixels are smaller than the beam. Else r{cure[1:]}"
        )
    message = (
        f"The sky has structure inside the pixels of nside {nside}, with {share:.2g} times the "
        "variance of the noise. It adds to the errors of the gains and the map, and can inflate a "
        f"measured sigma. {cure}"
    )
    return Check.warning(name, message)


def _shared_roughness(residuals: Residuals) -> tuple[float, float]:
    """The residuals' change from a pixel to the next, as far as different rings share it.

    The change has lost drifts and dipoles. Two detectors on one ring, or else two neighbouring
    rings, share the sky in it and not the noise. Returns that variance over white, and its error.
    """
    entries, ring_list = residuals.entries, residuals.ring_list
    stride = -(-entries.in_whole[1] // _SAMPLED_ENTRIES) | 1
    chosen = np.flatnonzero(((entries.pixels >> 2) % stride == 0) & residuals.operator.used_pixels)
    sizes = np.diff(entries.start)[chosen]
    entry = np.repeat(entries.start[chosen] - np.cumsum(sizes) + sizes, sizes) + np.arange(
        sizes.sum()
    )
    own = np.repeat(entries.pixels[chosen], sizes), entries.geometry[entry], residuals.values[entry]
    pixel, geometry, values = map(entries.share.joined, own)
    order = np.lexsort((pixel, geometry["segment"]))
    order = order[residuals.weight[geometry["segment"][order]] > 0]
    values, pixel, ring_row = values[order], pixel[order], geometry["segment"][order]
    variance = 1 / (residuals.weight[ring_row] * geometry["hits"][order])
    paired = (np.diff(ring_row) == 0) & (np.diff(pixel >> 2) == 0) & (np.diff(pixel) > 0)
    change = (np.diff(values) / np.sqrt(variance[1:] + variance[:-1]))[paired]
    if change.size < 100:
        return 0.0, 0.0
    # The Galaxy is one of `check_sky_parts`' concerns, and would drown the rest of the sky here.
    limit = 4 * np.median(np.abs(change))
    place, rank = (4 * pixel[:-1] + pixel[1:] % 4)[paired], ring_list.rank[ring_row[1:][paired]]
    order = np.lexsort((rank, place))
    change, same = np.clip(change, -limit, limit)[order], np.diff(place[order]) == 0
    best = 0.0, 0.0
    for apart in (0, 1):
        chosen = same & (np.diff(rank[order]) == apart)
        products, ring = (change[1:] * change[:-1])[chosen], rank[order][1:][chosen]
        if products.size > 100:
            # Two drifts can agree by chance all along a ring, so the error is taken between rings.
            by_ring = np.bincount(ring, products - products.mean())
            error = max(np.linalg.norm(by_ring), np.sqrt(3 * products.size) * products.std())
            best = max(best, (products.mean(), error / products.size))
    return best
