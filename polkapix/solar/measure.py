"""The solar dipole, measured in a map that was calibrated on the orbital one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import healpy
import numpy as np

from polkapix.errors import PolkapixError
from polkapix.formats.csv_files import write_csv
from polkapix.model.gains import Gains
from polkapix.model.masks import kept_pixels
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.solar.fit import Pixels, fit_dipole
from polkapix.sphere.frames import rotation
from polkapix.sphere.resample import nside_of, resampled
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB, solar_velocity

# With no mask, these are left out: low Galactic latitudes, and pixels that stand out of the rest.
CUT_LATITUDE_DEG, CUT_SIGMAS = 10.0, 5.0
_FINEST_NSIDE, _BRIGHTNESS_NSIDE = 128, 32
_PLANE_DEG, _SLAB_HEIGHT_DEG = 5.0, 2.0
_MEDIAN_OF_NORMAL, _CLIPPING_ROUNDS = 0.6745, 4
_COLUMNS = ("amplitude_uk", "longitude_deg", "latitude_deg")


@dataclass(frozen=True)
class SolarDipole:
    """T₀ v/c and its Galactic direction.

    error_parts: the errors of those three that come from `noise`, `gain`, `cmb` (its higher
        multipoles), `galaxy` (what mask and templates leave) and `unknown` (any excess residual).
    sky_fraction: the part that was fitted.
    default_cut: whether that part was chosen here, for want of a mask.
    excess: the residuals' power over what the CMB, the noise and the Galaxy explain.
    """

    amplitude_uk: float
    longitude_deg: float
    latitude_deg: float
    amplitude_uk_error: float
    longitude_deg_error: float
    latitude_deg_error: float
    error_parts: dict[str, np.ndarray] = field(repr=False)
    sky_fraction: float
    default_cut: bool
    excess: float

    @property
    def speed_km_s(self) -> float:
        return 1e-6 * self.amplitude_uk / T_CMB * SPEED_OF_LIGHT_KM_S

    @property
    def description(self) -> str:
        cut = (
            f"With no mask, it leaves out Galactic latitudes under {CUT_LATITUDE_DEG:g}° and "
            f"pixels that stand out by {CUT_SIGMAS:g}σ."
            if self.default_cut
            else "The mask leaves out the rest."
        )
        excess = (
            f" The residuals have {self.excess:.2g} times the expected power, so the errors were "
            "widened: mask more, or add a sky template."
        )
        widened = self.error_parts["unknown"].any()
        return f"The fit uses {self.sky_fraction:.0%} of the sky. {cut}{excess * int(widened)}"


def measure_solar_dipole(
    sky: SkyMap,
    solar_dipole: str | Sequence[float] = "planck2018",
    *,
    kept_in_map: bool = False,
    mask: np.ndarray | None = None,
    templates: Sequence[np.ndarray] = (),
    gain_error: float = 0.0,
    noise_ratio: float = 1.0,
) -> SolarDipole:
    """Fit a dipole, a monopole and the templates to the map's intensity.

    solar_dipole: the one that the rings were made with, by name or as (km/s, l, b).
    kept_in_map: whether the map still holds it. One without it is better, in large pixels.
    mask: NESTED, in the map's frame, at any nside; 1 keeps a pixel. None makes a default cut.
    templates: intensity maps, likewise and in any unit; NaN or UNSEEN leaves a pixel out.
    gain_error: the relative error of the gain that all detectors share.
    noise_ratio: the noise power at the spin frequency over its white level.

    The configured dipole's gradient inside the calibration's pixels helps to fix the gains. That
    pulls the amplitude towards the configured one, by 0.4% of their difference at nside 64.
    """
    if gain_error < 0 or not 0 < noise_ratio < np.inf:
        raise PolkapixError("gain_error cannot be negative, and noise_ratio must be positive")
    if any(np.ndim(given) != 1 for given in [*templates, *([] if mask is None else [mask])]):
        raise PolkapixError("a mask or a sky template must be one NESTED HEALPix map, as an array")
    beta = solar_velocity(solar_dipole, "galactic") / SPEED_OF_LIGHT_KM_S
    direction = _directions(min(sky.nside, _FINEST_NSIDE), sky.frame)
    along = beta @ direction
    included = kept_in_map * T_CMB * (along + along**2)

    def averaged(kept: np.ndarray | None) -> Pixels:
        share, value, variance, *columns = _averages(sky, kept, templates)
        maps = np.reshape(columns, (len(templates), share.size))
        return Pixels(share, value - included, variance * noise_ratio, direction, maps, 0 * share)

    whole = averaged(None)
    residual, galaxy = _residual_and_galaxy(whole)
    if mask is None:
        pixels = whole._replace(share=whole.share * _default_cut(residual, direction))
    else:
        pixels = averaged(kept_pixels(np.ma.filled(mask, 0), min(nside_of(mask), sky.nside)))
    fit = fit_dipole(pixels._replace(galaxy=galaxy))

    values, slopes = _polar(T_CMB * beta + fit.vector)
    parts = {name: np.sqrt(np.diag(slopes @ c @ slopes.T)) for name, c in fit.covariances.items()}
    parts["gain"] = np.array([gain_error * values[0], 0, 0])
    amplitude, longitude, latitude = map(float, values)
    errors = np.linalg.norm(list(parts.values()), axis=0).tolist()
    used = float(pixels.share.mean()), mask is None, fit.excess
    return SolarDipole(
        amplitude, longitude, latitude, errors[0], errors[1], errors[2], parts, *used
    )


def common_gain_error(gains: Gains) -> float:
    """The relative error of the map's scale under white noise; NaN if no gain was fitted."""
    if gains.covariance is None:
        return np.nan
    weight = np.nan_to_num((gains.value / gains.sigma[:, None]) ** 2)
    slopes = np.nan_to_num(weight / weight.sum() / gains.value).ravel()
    return float(np.sqrt(slopes @ np.nan_to_num(gains.covariance) @ slopes))


def write_solar_dipole(path: Path, dipole: SolarDipole) -> None:
    header = [*_COLUMNS, *(f"{name}_error" for name in _COLUMNS)]
    write_csv(path, header, [[getattr(dipole, name) for name in header]])


@cache
def _directions(nside: int, frame: str) -> np.ndarray:
    """The mean Galactic unit vector of each pixel."""
    vectors = healpy.pix2vec(_FINEST_NSIDE, np.arange(12 * _FINEST_NSIDE**2), nest=True)
    return rotation(frame, "galactic") @ resampled(np.array(vectors), nside)


def _averages(sky: SkyMap, kept: np.ndarray | None, templates: Sequence[np.ndarray]) -> np.ndarray:
    """In coarser pixels: the usable share, and over it the mean I, its variance, and templates."""
    size, coarse = sky.nside**2, min(sky.nside, _FINEST_NSIDE) ** 2
    filled = [np.ma.filled(template, np.nan) for template in templates]
    for template in filled:
        nside_of(template, "a sky template")

    def on_face(values: np.ndarray, face: int) -> np.ndarray:
        part = values.reshape(12, -1)[face]
        if part.size <= size:
            return part if part.size == size else np.repeat(part, size // part.size)
        return np.where(np.abs(part) < -UNSEEN / 2, part, np.nan).reshape(size, -1).mean(axis=1)

    result = np.empty((3 + len(templates), 12, coarse))
    for face in range(12):
        maps = [on_face(values, face) for values in (sky.iqu[0], sky.covariance[0], *filled)]
        usable = np.logical_and.reduce([np.abs(values) < -UNSEEN / 2 for values in maps])
        if kept is not None:
            usable &= on_face(kept, face)
        count = usable.reshape(coarse, -1).sum(axis=1)
        result[0, face] = count * coarse / size
        for row, values in enumerate(maps, 1):
            sums = np.where(usable, values, 0).reshape(coarse, -1).sum(axis=1, dtype=float)
            result[row, face] = sums / np.maximum(count, 1) ** (2 if row == 2 else 1)
    return result.reshape(len(result), -1)


def _residual_and_galaxy(pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """The residual of a coarse, rough fit, over its r.m.s.; and the Galaxy that it implies.

    Away from the plane the Galaxy is lost under the CMB. So it is taken for a slab, as bright as
    what the templates cannot explain in the plane.
    """
    nside = min(nside_of(pixels.share), _BRIGHTNESS_NSIDE)
    share = resampled(pixels.share, nside)
    seen = share > 0
    if not seen.any():
        raise PolkapixError("no pixel is both solved and known to the templates: no solar dipole")
    columns = np.vstack([pixels.value, pixels.direction, pixels.templates]) * pixels.share
    value, direction, templates = np.split(resampled(columns, nside)[:, seen] / share[seen], [1, 4])
    templates /= np.maximum(np.abs(templates).max(axis=1, keepdims=True), 1e-300)
    height, design = np.abs(direction[2]), np.vstack([np.ones(seen.sum()), direction, templates]).T
    calm = high = height >= np.median(height)
    for _ in range(_CLIPPING_ROUNDS):
        rest = value[0] - design @ np.linalg.lstsq(design[calm], value[0, calm])[0]
        size = np.median(np.abs(rest[high])) / _MEDIAN_OF_NORMAL
        calm = high & (np.abs(rest) <= CUT_SIGMAS * size)
    residual = np.zeros(seen.size)
    residual[seen] = rest / (size or 1)

    # A map that lacks the plane is judged by its lowest latitudes.
    low = height <= max(np.sin(np.radians(_PLANE_DEG)), np.quantile(height, 0.08))
    left = rest[low] - np.linalg.lstsq(templates.T[low], rest[low])[0] @ templates[:, low]
    beyond_cmb = np.median(np.abs(left)) ** 2 - 1.5 * (_MEDIAN_OF_NORMAL * size) ** 2
    level = np.sqrt(max(beyond_cmb, 0)) / np.median(_slab(height[low]))
    return residual, level * _slab(pixels.direction[2])


def _slab(sin_latitude: np.ndarray) -> np.ndarray:
    return 1 / np.hypot(sin_latitude, np.sin(np.radians(_SLAB_HEIGHT_DEG)))


def _default_cut(residual: np.ndarray, direction: np.ndarray) -> np.ndarray:
    calm = resampled(np.abs(residual) < CUT_SIGMAS, nside_of(direction))
    return calm & (np.abs(direction[2]) > np.sin(np.radians(CUT_LATITUDE_DEG)))


def _polar(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Amplitude in µK, longitude and latitude in degrees; and their slopes by the vector."""
    x, y, z = vector
    size, across = np.linalg.norm(vector), np.hypot(x, y)
    values = 1e6 * size, np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, across))
    east, north = np.array([-y, x, 0]), np.array([-x * z, -y * z, across**2])
    slopes = 1e6 * vector / size, np.degrees(east / across**2), np.degrees(north / across / size**2)
    return np.array(values), np.array(slopes)
