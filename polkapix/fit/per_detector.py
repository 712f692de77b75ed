"""The paper's calibration (sections 3 and 4.3): each detector against its own intensity map."""

from dataclasses import replace

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.fit.offsets import Offsets
from polkapix.kernels.compiled import kernel
from polkapix.model.gains import Gains
from polkapix.model.terms import CALIBRATORS, Instrument, Model, Subtraction
from polkapix.model.views import EntryView
from polkapix.operators.entries import dipole_of
from polkapix.operators.sky_fit import span
from polkapix.operators.sky_model import SkyModel
from polkapix.sphere.pixels import pixel_count

# With less of the orbital dipole's power left by Z, gains follow the sky's gradients instead.
LEAST_SEPARATION = 0.02
_NOT_BY_PIXEL, _NOT_BY_ENTRY = np.empty((0, 2, 0), np.float32), np.empty(0, np.float32)


def fit_per_detector(
    sky: SkyModel,
    calibrator: str,
    gains: Gains,
    offsets: Offsets,
    inside: np.ndarray = _NOT_BY_ENTRY,
) -> Gains:
    """g = tᵀN⁻¹Zy / tᵀN⁻¹Zt, whose variance is 1 / tᵀN⁻¹Zt. `inside` is `signal_inside`."""
    along, norm, _ = _totals(sky, calibrator, gains.of_ring * offsets.relative, inside=inside).T
    if (lost := (norm <= 0) & np.isfinite(gains.value[:, 0])).any():
        raise PolkapixError(
            f"{gains.describe(lost)}: no ring with an offset lies in the calibration's mask: "
            "use smaller masks, or leave the detector out"
        )
    norm = np.where(norm > 0, norm, np.nan)
    return gains.fitted(along / norm, np.diag(gains.sigma**2 / norm))


def signal_inside(sky: SkyModel, instrument: Instrument) -> np.ndarray:
    """By entry, the signal of the sky's variation inside the pixels; empty without `subpixel`."""
    entries, gain = sky.entries, np.nan_to_num(instrument.gains.of_ring)
    if not (own := tuple(f for f in instrument.templates if f.settings["kind"] == "subpixel")):
        return _NOT_BY_ENTRY
    less = Subtraction(Model(entries.ring_list, replace(instrument, templates=own)), entries.nside)

    def fill(view: EntryView, out: np.ndarray) -> None:
        less.templates(view, negated := np.zeros(len(out)))
        out[:] = -gain[view.ring_row] * negated

    entries.fill(fill, values := np.empty(len(entries), np.float32))
    return values


def pixel_gains(
    sky: SkyModel,
    calibrator: str,
    gains: Gains,
    offsets: Offsets,
    inside: np.ndarray = _NOT_BY_ENTRY,
) -> np.ndarray:
    """(detectors, 2, npix): each pixel's own gain, NaN if it has none, and 1 / its variance.

    The weighted mean of a detector's map is its `per_detector` gain.
    """
    entries = sky.entries
    maps = np.zeros((len(gains.names), 2, pixel_count(entries.nside)), np.float32)
    _totals(sky, calibrator, gains.of_ring * offsets.relative, maps, inside=inside)
    for (gain, weight), sigma in zip(entries.share.summed(maps), gains.sigma, strict=True):
        gain[weight == 0] = np.nan
        weight[:] = weight / np.nan_to_num(sigma, nan=1) ** 2
    return maps


def calibrator_column(sky: SkyModel, calibrator: str, offsets: Offsets) -> np.ndarray:
    """Zt by entry, for each detector's own Z; 0 where an entry takes no part."""
    column = np.zeros(len(sky.entries), np.float32)
    _totals(sky, calibrator, offsets.relative, by_entry=column)
    return column


def check_separable(sky: SkyModel) -> None:
    """Refuse data in which the orbital dipole looks like part of the sky."""
    ring_list = sky.entries.ring_list
    _, left, whole = _totals(sky, "orbital", np.zeros(len(ring_list))).T
    if not whole.any():
        raise PolkapixError(
            "there is no orbital dipole to calibrate on: the velocity is absent or 0, or the "
            "calibration's mask keeps no observed pixel. calibration.method: none still makes maps"
        )
    if left.sum() < LEAST_SEPARATION * whole.sum():
        days = (ring_list.table["stop"].max() - ring_list.table["start"].min()) / 86400
        names = listing(name for name, seen in zip(ring_list.names, whole, strict=True) if seen)
        raise PolkapixError(
            f"the data are too short to separate the orbital dipole from the sky: over {days:.0f} "
            f"days of {names}, only {left.sum() / whole.sum():.2%} of its power differs between "
            f"visits to a pixel, and {LEAST_SEPARATION:.0%} is needed. Add data that see the same "
            "sky months apart, or set calibration.method: none to map these with the given gains"
        )


def _totals(
    sky: SkyModel,
    calibrator: str,
    shift: np.ndarray,
    by_pixel: np.ndarray = _NOT_BY_PIXEL,
    by_entry: np.ndarray = _NOT_BY_ENTRY,
    inside: np.ndarray = _NOT_BY_ENTRY,
) -> np.ndarray:
    entries, patches, allowed = sky.entries, sky.patches, sky.allowed
    inputs = entries.geometry, entries.data, inside, entries.pixels, entries.start, allowed
    terms, detector = CALIBRATORS[calibrator], entries.ring_list.detector

    def add(first: int, last: int, sums: np.ndarray) -> None:
        own = patches[first], patches[last]
        _sum_pixels(*inputs, detector, shift, terms, *own, sums, by_pixel, by_entry)

    return sky.summed((len(entries.ring_list.names), 3), add)


@kernel
def _sum_pixels(
    geometry: np.ndarray,
    data: np.ndarray,
    inside: np.ndarray,
    pixels: np.ndarray,
    start: np.ndarray,
    allowed: np.ndarray,
    detector: np.ndarray,
    shift: np.ndarray,
    terms: tuple[float, float, float],
    first: int,
    last: int,
    sums: np.ndarray,
    by_pixel: np.ndarray,
    by_entry: np.ndarray,
) -> None:
    """Add tᵀHZy, tᵀHZt and tᵀHt to each detector's sums; H is hits, y the signal less `shift`."""
    for p in range(first, last):
        if not allowed[p]:
            continue
        h = ht = hy = htt = hty = origin = 0.0
        begun = start[p]
        for e in span(start, p):
            ring_row = geometry[e].segment
            d = detector[ring_row]
            if not np.isnan(shift[ring_row]):
                # Measured from the first entry, t is exactly 0 in a pixel that is seen once.
                origin = origin if h else dipole_of(data[e], terms)
                hits, t = geometry[e].hits, dipole_of(data[e], terms) - origin
                y = data[e].signal - shift[ring_row] - (inside[e] if inside.size else 0)
                h, ht, hy = h + hits, ht + hits * t, hy + hits * y
                htt, hty = htt + hits * t * t, hty + hits * t * y
            following = np.intp(e) + 1
            if h and (following == start[p + 1] or detector[geometry[following].segment] != d):
                along, norm = hty - ht * hy / h, htt - ht * ht / h
                sums[d, 0] += along
                sums[d, 1] += norm
                sums[d, 2] += htt + origin * (2 * ht + origin * h)
                if by_pixel.size and norm > 0:
                    by_pixel[d, 0, pixels[p]], by_pixel[d, 1, pixels[p]] = along / norm, norm
                for i in range(begun, following if by_entry.size else 0):
                    if not np.isnan(shift[geometry[i].segment]):
                        by_entry[i] = dipole_of(data[i], terms) - origin - ht / h
                h = ht = hy = htt = hty = 0.0
                begun = following
