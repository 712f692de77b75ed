"""One detector's samples: the type that every reader and the simulation produce."""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field, replace
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.sphere.frames import frame_named
from polkapix.timelines.angles import check_psi_unit, through_plate, within_range
from polkapix.timelines.precision import check_angle_precision, check_time_precision
from polkapix.timelines.quantities import in_unit, scaled, unit_of
from polkapix.timelines.velocity import Velocity
from polkapix.units import antenna_kelvin_per_unit, kelvin_per_unit

SAMPLE_COLUMNS = ("time", "ring", "signal", "theta", "phi", "psi", "flag", "plate")
_UNITS = {"time": "s", "theta": "rad", "phi": "rad", "psi": "rad"}
# `ring` may be left out, and comes before arguments that may not.
_REQUIRED: Any = object()


@dataclass(frozen=True)
class Timeline:
    """Samples in time order.

    time: seconds, increasing. Readers count them from J2000.
    ring: each sample's ring number, never decreasing; negative while repointing. Short baselines
        need none.
    signal: in any unit.
    unit: the signal's, if it is a temperature such as `uK_CMB`.
    theta, phi, psi: radians in `frame`; ψ runs from south towards east (COSMO). φ and ψ need not
        be wrapped.
    frame: `galactic`, `ecliptic` or `equatorial`.
    flag: non-zero marks a bad sample.
    velocity: orbital only, in km/s: (n, 3) in `frame`, or a table. Without one, the signal
        holds no dipole.
    columns: further values for each sample, by name, for `timeline` templates. Temperatures
        are in K_CMB.
    hwp_angle: of an ideal half-wave plate, in radians from the detector's polarizer, in the sense
        of ψ. `psi` becomes ψ + 2 hwp_angle, the angle that the sky sees.
    plate: where `hwp_angle` is kept. Give it in place of that if `psi` includes the plate already.

    Astropy quantities and times are converted to these units.
    """

    time: np.ndarray
    ring: np.ndarray | None = None
    signal: np.ndarray = _REQUIRED
    theta: np.ndarray = _REQUIRED
    phi: np.ndarray = _REQUIRED
    psi: np.ndarray = _REQUIRED
    frame: str = _REQUIRED
    flag: np.ndarray | None = None
    velocity: Velocity | np.ndarray | None = None
    unit: str = ""
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    hwp_angle: InitVar[np.ndarray | None] = None
    plate: np.ndarray | None = None

    def __post_init__(self, hwp_angle: np.ndarray | None) -> None:
        if missing := [name for name, value in vars(self).items() if value is _REQUIRED]:
            raise TypeError(f"Timeline needs {', '.join(missing)}")
        object.__setattr__(self, "frame", frame_named(self.frame))
        self._take_signal_unit()
        check_time_precision(self.time)
        for name, angle in (("phi", self.phi), ("psi", self.psi), ("hwp_angle", hwp_angle)):
            check_angle_precision(name, angle)
        for name, unit in _UNITS.items():
            object.__setattr__(self, name, in_unit(name, getattr(self, name), unit))
        size = np.size(self.time)
        if self.plate is not None:
            object.__setattr__(self, "plate", in_unit("plate", self.plate, "rad"))
        for name in SAMPLE_COLUMNS:
            if (given := getattr(self, name)) is not None or name not in ("flag", "ring", "plate"):
                object.__setattr__(self, name, _native(name, given, size))
        object.__setattr__(self, "columns", _further_columns(self.columns, size))
        check_psi_unit(self.theta, self.phi, self.psi, self.ring, self.flag)
        if hwp_angle is not None:
            plate = _native("hwp_angle", in_unit("hwp_angle", hwp_angle, "rad"), size)
            object.__setattr__(self, "psi", through_plate(self.psi, plate))
            object.__setattr__(self, "plate", plate)
        for name in ("phi", "psi"):
            object.__setattr__(self, name, within_range(getattr(self, name)))
        if self.velocity is not None and not isinstance(self.velocity, Velocity):
            km_s = np.asarray(in_unit("velocity", self.velocity, "km/s"))
            object.__setattr__(self, "velocity", self._velocity_table(km_s))

    def _take_signal_unit(self) -> None:
        if not (own := unit_of(self.signal)):
            return
        given, named = kelvin_per_unit(own), kelvin_per_unit(self.unit)
        factor = given / named if given and named else 1.0
        object.__setattr__(self, "signal", scaled(self.signal, factor))
        object.__setattr__(self, "unit", self.unit or own)

    def __len__(self) -> int:
        return self.time.size

    def __getitem__(self, samples: slice) -> "Timeline":
        own = {name: getattr(self, name) for name in SAMPLE_COLUMNS}
        cut = {name: values[samples] for name, values in own.items() if values is not None}
        further = {name: values[samples] for name, values in self.columns.items()}
        return replace(self, **cut, columns=further)

    def _velocity_table(self, km_s: np.ndarray) -> Velocity:
        if km_s.shape == (3,):
            km_s = np.broadcast_to(km_s, (len(self), 3))
        elif km_s.shape == (3, len(self)) != (3, 3):
            km_s = km_s.T
        return Velocity(self.time, km_s, self.frame)


def kelvin_scale(name: str, unit: str) -> float:
    """What takes a further column to K_CMB; 1 if it is not a temperature."""
    if antenna_kelvin_per_unit(unit):
        raise PolkapixError(f"{name} is in {unit}, an antenna temperature: convert it to K_CMB")
    return kelvin_per_unit(unit) or 1.0


def _further_columns(columns: Mapping[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
    if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in columns):
        raise PolkapixError("columns must map each name to its values, as in {'FSL': values}")
    checked = {}
    for name, given in columns.items():
        label, unit = f"column {name}", unit_of(given)
        values = scaled(given, kelvin_scale(label, unit)) if unit else given
        checked[name] = _native(label, values, size)
    return checked


def _native(name: str, given: np.ndarray, size: int) -> np.ndarray:
    """The column as kernels need it: contiguous, native byte order, one type."""
    if np.shape(given) != (size,):
        raise PolkapixError(
            f"{name} has shape {np.shape(given)}: give one value for each of {size} times"
        )
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise PolkapixError(f"{name} must hold numbers, not {values.dtype}")
    if name == "flag":
        return np.ascontiguousarray(values, bool)
    if name == "ring":
        if (
            values.dtype.kind == "f"
            and not (np.isfinite(values) & (values == values.round())).all()
        ):
            raise PolkapixError("ring must hold whole numbers")
        return np.ascontiguousarray(values, np.int64)
    if np.ma.is_masked(given):
        values = np.ma.filled(given.astype(np.float64), np.nan)
    return np.ascontiguousarray(values, np.float64)
