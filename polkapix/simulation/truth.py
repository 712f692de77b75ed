"""The gains that a simulation applies, and the amplitudes that templates should find."""

from collections.abc import Mapping, Sequence

import numpy as np

from polkapix.config.simulation import Lag, SimulationSettings
from polkapix.simulation.random import stream_key

_DRIFT_CYCLES = 1.3


def true_gains(settings: SimulationSettings, name: str, mean_gain: float) -> np.ndarray:
    """By simulated ring. A drift is a slow sine, with a phase of its own in each detector."""
    rings, drift = settings.scan.rings, settings.gain_drift
    steps = drift.steps or rings
    elapsed = (np.arange(rings) * steps // rings + 0.5) / steps
    return mean_gain * (1 + drift.amplitude * slow_sine(elapsed, "gain", settings.seed, name))


def slow_sine(elapsed: np.ndarray, *labels: int | str) -> np.ndarray:
    """At those fractions of the mission. The labels fix its phase."""
    return np.sin(2 * np.pi * (_DRIFT_CYCLES * elapsed + stream_key(*labels) / 2**63))


def true_amplitudes(
    settings: SimulationSettings,
    efficiencies: Mapping[str, float],
    kind: str,
    name: str | None = None,
    time_constants_s: Sequence[float] = (),
    part_names: Sequence[str] = ("",),
) -> np.ndarray:
    """(columns, detectors), in the units of templates.csv; NaN where the simulation cannot say.

    efficiencies: by detector, in the order wanted.
    name: of a `sky` template, which has a truth if a simulated component shares it.
    time_constants_s: of a `lag` template, which has a column for each.
    part_names: of any other kind.

    What all detectors share of an angle, efficiency or bandpass error goes into the map. So these
    are given less their mean, and efficiencies as fractions of that mean.
    """
    entries = [settings.focal_plane[detector] for detector in efficiencies]
    if kind == "lag":
        return np.array([_lag_fractions(entry.lag, time_constants_s) for entry in entries]).T
    polarized = np.array(list(efficiencies.values())) > 0
    if kind in ("pointing", "beam_width", "ellipticity", "nonlinearity", "zodiacal", "plate"):
        return _optical(settings, efficiencies, kind, part_names)
    values = np.full(len(entries), np.nan)
    if kind == "angle" and polarized.any():
        errors = np.array([entry.angle_error_deg for entry in entries])[polarized]
        values[polarized] = errors - errors.mean()
    elif kind == "efficiency" and polarized.any():
        ratios = 1 + np.array([entry.efficiency_error for entry in entries])[polarized]
        values[polarized] = ratios / (ratios.mean() or np.nan) - 1
    elif kind == "sky" and name in settings.sky.component_names:
        excess = np.array([entry.bandpass.get(name, 0) for entry in entries], float)
        values = excess - excess.mean()
    elif kind == "sky" and not any(any(entry.bandpass.values()) for entry in entries):
        values[:] = 0
    return values[None]


def _optical(
    settings: SimulationSettings, efficiencies: Mapping[str, float], kind: str, parts: Sequence[str]
) -> np.ndarray:
    def each(key: str) -> np.ndarray:
        return np.array([getattr(settings.focal_plane[name], key) for name in efficiencies]).T

    if kind in ("pointing", "beam_width"):
        values = (
            each("pointing_error_arcsec") if kind == "pointing" else [100 * each("width_error")]
        )
        return values - np.mean(values, axis=1, keepdims=True)
    if kind == "ellipticity":
        values = 100 * np.array([1, 1j]) @ each("ellipticity")
        mode = np.exp(2j * np.radians(each("angle_deg"))) * list(efficiencies.values())
        # With no plate, this mode is no different from Q and U.
        if mode.any() and not settings.scan.hwp_rpm:
            values -= mode * np.vdot(mode, values) / np.vdot(mode, mode)
        return np.array([values.real, values.imag])
    if kind == "zodiacal" and set(parts) <= {"cloud", "bands"}:
        return np.array([[own.get(part, 0) for own in each("zodiacal_k")] for part in parts])
    if kind == "nonlinearity":
        return each("nonlinearity_per_k")[None]
    return np.full((len(parts), len(efficiencies)), np.nan)


def _lag_fractions(lag: Sequence[Lag], time_constants_s: Sequence[float]) -> np.ndarray:
    """A true time constant that is not fitted is shared among the others, in no simple way."""
    true = np.array([[part.fraction, part.time_constant_s] for part in lag]).reshape(-1, 2)
    same = np.isclose(true[:, 1:], time_constants_s, rtol=1e-6, atol=0)
    fitted = (same.any(axis=1) | (true[:, 0] == 0)).all()
    return true[:, 0] @ same if fitted else np.full(len(time_constants_s), np.nan)
