"""The zodiacal light as seen from L2, through the optional package zodipy."""

import warnings
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.sphere.ephemeris import DAY_S, J2000_MJD, YEAR_S, l2_position
from polkapix.sphere.solar import T_CMB

# Which of a model's components each name stands for.
COMPONENTS = {"cloud": [0], "bands": [1, 2, 3], "band1": [1], "band2": [2], "band3": [3]}
# A table's nodes: in the observer's longitude, in that of the sight from it, and in latitude.
_NODES = 20, 48, 101
# The nodes are even in asinh(latitude / this), so that they resolve the bands.
_CROWDING_RAD = 0.25
# In the microwaves, a component has the same shape at every frequency.
_TABLE_GHZ, _TABLE_MODEL = 217.0, "planck18"
_LEVEL_SEASONS = 4


def require_zodipy() -> None:
    if find_spec("zodipy") is None:
        raise PolkapixError(
            "the zodiacal light needs the package zodipy: install polkapix[zodiacal]"
        )


def zodiacal_light(
    time: np.ndarray, sight: np.ndarray, frequency_ghz: float, model: str = "planck18"
) -> np.ndarray:
    """In K_CMB, at increasing times since J2000, towards (n, 3) ecliptic unit vectors."""
    return _by_component(time, sight, frequency_ghz, model).sum(axis=0)


def reference_levels(frequency_ghz: float, model: str = "planck18") -> dict[str, float]:
    """The yearly means in K_CMB: the cloud's at the ecliptic poles, and each band's at its ridge.

    That of a band is taken in the ecliptic, 90° from the Sun.
    """
    poles = np.array([[1e-6, 0, 1], [1e-6, 0, -1]])
    total = np.zeros((4, 4))
    for time, longitude in zip(*_seasons(_LEVEL_SEASONS), strict=True):
        sides = _unit_vectors(longitude + np.array([1.5708, -1.5708]), np.zeros(2))
        total += _by_component(time, np.vstack([poles, sides]), frequency_ghz, model)[:4]
    return {
        name: float(total[own][:, slice(2) if name == "cloud" else slice(2, 4)].sum())
        / (2 * _LEVEL_SEASONS)
        for name, own in COMPONENTS.items()
    }


def zodiacal_table(components: list[str]) -> np.ndarray:
    """(seasons, longitudes, latitudes, components), each over its `reference_levels`.

    Season i of n has the observer at i / n of a turn. Longitude j of n is (j + ½) / n of a turn
    from the observer's.
    """
    table, levels = _whole_table()
    parts = [table[COMPONENTS[name]].sum(axis=0) / levels[name] for name in components]
    return np.stack(parts, axis=-1).astype(np.float32)


def looked_up(
    table: np.ndarray, observer: np.ndarray, sight: np.ndarray, bounds: np.ndarray, row: np.ndarray
) -> np.ndarray:
    """(components, entries). `sight` is (3, n) and ecliptic, and the p-th serves the entries
    bounds[p]:bounds[p + 1]. An entry is seen from the longitude `observer[row]`."""
    x, y, z = sight.astype(np.float32)
    longitude = np.arctan2(y, x) / np.float32(2 * np.pi)
    height = np.arcsinh(np.arcsin(z.clip(-1, 1)) / np.float32(_CROWDING_RAD))
    height /= np.float32(np.arcsinh(np.pi / 2 / _CROWDING_RAD))
    return _looked_up(table, observer / (2 * np.pi) % 1, longitude, height, bounds, row)


def table_nodes(seasons: int, longitudes: int, latitudes: int) -> tuple[np.ndarray, ...]:
    """By season: the time, the observer's position, and all the directions from there."""
    reach = np.arcsinh(np.pi / 2 / _CROWDING_RAD)
    latitude = _CROWDING_RAD * np.sinh(np.linspace(-reach, reach, latitudes)) * (1 - 1e-6)
    ahead = 2 * np.pi * (np.arange(longitudes) + 0.5) / longitudes
    ahead, latitude = (each.ravel() for each in np.meshgrid(ahead, latitude, indexing="ij"))
    times, own = _seasons(seasons)
    return times, l2_position(times), np.array([_unit_vectors(at + ahead, latitude) for at in own])


@cache
def _whole_table() -> tuple[np.ndarray, dict[str, float]]:
    times, _, sights = table_nodes(*_NODES)
    seasons = [
        _by_component(time, sight, _TABLE_GHZ, _TABLE_MODEL)
        for time, sight in zip(times, sights, strict=True)
    ]
    table = np.stack(seasons, axis=1).reshape(-1, *_NODES)
    return table, reference_levels(_TABLE_GHZ, _TABLE_MODEL)


def _seasons(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times at which L2 has evenly spaced longitudes, from 0 on, and those longitudes."""
    time = np.linspace(0, 2 * YEAR_S, 74)
    x, y, _ = l2_position(time).T
    longitude = 2 * np.pi * np.arange(count) / count
    return np.interp(longitude + 2 * np.pi, np.unwrap(np.arctan2(y, x)), time), longitude


def _unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    flat = np.cos(latitude)
    return np.column_stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)])


@cache
def _model(frequency_ghz: float, name: str) -> tuple[Any, float]:
    """With the K_CMB of one MJy/sr."""
    require_zodipy()
    import zodipy
    from astropy import units

    frequency = frequency_ghz * units.GHz
    in_kelvin = units.thermodynamic_temperature(frequency, T_CMB * units.K)
    scale = (1 * units.MJy / units.sr).to_value(units.K, in_kelvin)
    return zodipy.Model(frequency, name=name, extrapolate=True), float(scale)


def _by_component(time: Any, sight: np.ndarray, frequency_ghz: float, name: str) -> np.ndarray:
    """(components, n), at one time or at one for each direction."""
    model, scale = _model(frequency_ghz, name)
    from astropy import coordinates, units
    from astropy.time import Time
    from astropy.utils import iers

    time = np.asarray(time if np.ptp(time) else np.ravel(time)[0], float)
    longitude, latitude = np.arctan2(sight[:, 1], sight[:, 0]), np.arcsin(sight[:, 2].clip(-1, 1))
    # Leap seconds cannot matter here, and astropy would fetch them or warn of their age.
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        when = Time(J2000_MJD + time / DAY_S, format="mjd", scale="tdb")
        where = coordinates.SkyCoord(
            longitude, latitude, unit="rad", frame="barycentricmeanecliptic", obstime=when
        )
        found = model.evaluate(where, obspos=l2_position(time).T * units.au, return_comps=True)
    return scale * found.value


@kernel
def _looked_up(
    table: np.ndarray,
    observer: np.ndarray,
    longitude: np.ndarray,
    height: np.ndarray,
    bounds: np.ndarray,
    ring_row: np.ndarray,
) -> np.ndarray:
    """Linear between the nodes. Longitudes are in turns, and heights run from −1 to 1."""
    seasons, longitudes, latitudes, parts = table.shape
    out = np.zeros((parts, ring_row.size), np.float32)
    for p in range(longitude.size):
        level = (height[p] + 1) / 2 * (latitudes - 1)
        k = max(min(int(level), latitudes - 2), 0)
        up = level - k
        for e in range(bounds[p], bounds[p + 1]):
            own = observer[ring_row[e]]
            season, ahead = own * seasons, (longitude[p] - own + 2) * longitudes - 0.5
            i, j = int(season), int(ahead)
            for corner in range(4):
                later, further = corner >> 1, corner & 1
                weight = (1 - abs(season - i - later)) * (1 - abs(ahead - j - further))
                a, b = np.uint32(i + later) % seasons, np.uint32(j + further) % longitudes
                for part in range(parts):
                    low, high = table[a, b, k, part], table[a, b, k + 1, part]
                    out[part, e] += weight * (low + up * (high - low))
    return out
