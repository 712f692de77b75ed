"""The gains that a simulation applies."""

import numpy as np

from polkapix.config.simulation import SimulationSettings
from polkapix.simulation.random import stream_key

_DRIFT_CYCLES = 1.3


def true_gains(settings: SimulationSettings, name: str, mean_gain: float) -> np.ndarray:
    """By simulated ring. A drift is a slow sine, with a phase of its own in each detector."""
    rings, drift = settings.scan.rings, settings.gain_drift
    steps = drift.steps or rings
    elapsed = (np.arange(rings) * steps // rings + 0.5) / steps
    phase = stream_key("gain", settings.seed, name) / 2**63
    return mean_gain * (1 + drift.amplitude * np.sin(2 * np.pi * (_DRIFT_CYCLES * elapsed + phase)))
