"""Faults beyond those of the reference scripts, and what each fault should lead to."""

import healpy as hp
import numpy as np

RING_SAMPLES = 1601


def reversed_velocity(c, t):
    c["velocity"] = -c["velocity"]


def velocity_two_days_late(c, t):
    a_year_on = c["velocity"][363 * RING_SAMPLES : 365 * RING_SAMPLES]
    c["velocity"] = np.vstack([a_year_on, c["velocity"][: -2 * RING_SAMPLES]])


def no_solar_dipole(c, t):
    beta = 369.816 * hp.ang2vec(264.021, 48.253, lonlat=True) / 299792.458
    ratio = np.sqrt(1 - beta @ beta) / (1 - hp.ang2vec(c["theta"], c["phi"]) @ beta)
    c["signal"] -= t["gains"][:, None] * 2.72548 * (ratio - 1)


def gain_jump(c, t):
    c["signal"][1, c["ring"] > 230] *= 1.002


def swapped_in_a_horn(c, t):
    c["signal"][[0, 1]] = c["signal"][[1, 0]]


def swapped_across_horns(c, t):
    c["signal"][[0, 2]] = c["signal"][[2, 0]]


def one_angle_off(c, t):
    c["psi"][2] += np.radians(3)


# flight.py's effects, the spoiling, the check that must fail, and words of its message.
WARNED = {
    "orbital_dipole_removed": ((), "orbital_dipole_removed", "solar_dipole", "no orbital dipole"),
    "velocity_in_other_axes": ((), "velocity_in_other_axes", "orbit", "The velocity"),
    "yearly_gain_drift": ((), "yearly_gain_drift", "gain_drift", "gain_steps"),
    "sky_finer_than_pixels": ((), "sky_finer_than_pixels", "pixel_size", "nside"),
    "reversed_velocity": ((), reversed_velocity, "solar_dipole", "velocity is reversed"),
    "late_velocity": (
        (),
        velocity_two_days_late,
        "orbit_fit",
        "velocity's frame, its sign, and its",
    ),
    "no_solar_dipole": ((), no_solar_dipole, "solar_dipole", "holds no solar dipole"),
    "gain_jump": ((), gain_jump, "gain_drift", "143-1b"),
    "swapped_in_a_horn": ((), swapped_in_a_horn, "polarizers", "143-1a and 143-1b look swapped"),
    "swapped_across_horns": ((), swapped_across_horns, "polarizers", "swapped"),
    "one_angle_off": ((), one_angle_off, "polarizers", "angle of 143-3a"),
    "lag": (("lag",), None, "lag", "{kind: lag}"),
    "bandpass": (("bandpass",), None, "bandpass", "{kind: sky"),
}
# These must also give right gains, maps and variances.
MENDED = {
    "low_pass_noise": ((), "low_pass_noise", "ring_weights", "share their noise"),
    "noisy_stretch": ((), "noisy_stretch", "ring_weights", "143-1a rings 0, 1, 2"),
    "noisy_rings": (("noisy_rings",), None, "ring_weights", "weighted by its own"),
    "fill_values": ((), "fill_values", "spikes", "Cut 2 unflagged samples"),
    "glitches": (("glitches",), None, "spikes", "as spikes"),
}
