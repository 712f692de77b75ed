"""Timelines of a spinning telescope with no dipole, made with numpy and healpy alone."""

from dataclasses import replace

import healpy as hp
import numpy as np

import polkapix

SIGMA, NSIDE = 1e-5, 32
DETECTOR = polkapix.Detector("a", efficiency=0, gain=1)


def circles(seed=0, rings=6, turns=6, per_turn=400.27, precession=0.0, noise=1.0, nside=NSIDE):
    """A sky that is constant in pixels, and white noise. `precession` is in rad a turn."""
    random, size = np.random.default_rng(seed), int(turns * per_turn)
    time = np.arange(rings * size, dtype=float)
    ring, spin = np.arange(time.size) // size, 2 * np.pi * time / per_turn
    longitude = 0.37 * ring + precession * time / per_turn
    axis = hp.ang2vec(np.full(time.size, 1.3), longitude)
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * time])
    around = np.cos(spin)[:, None] * east + np.sin(spin)[:, None] * np.cross(axis, east)
    theta, phi = hp.vec2ang(0.1 * axis + np.sqrt(0.99) * around)
    sky = 3 * SIGMA * np.random.default_rng(0).standard_normal(12 * nside**2)
    signal = sky[hp.ang2pix(nside, theta, phi)] + noise * SIGMA * random.standard_normal(time.size)
    return polkapix.Timeline(time, ring, signal, theta, phi, 0 * time, "galactic")


def plus(timeline, added):
    return replace(timeline, signal=timeline.signal + added)


def pixel_hits(timeline, nside=NSIDE):
    """By sample: the samples of its ring in its pixel."""
    pixel = hp.ang2pix(nside, timeline.theta, timeline.phi)
    _, entry, hits = np.unique(timeline.ring * 10**9 + pixel, False, True, True)
    return hits[entry]


def source(timeline, sample, fwhm_deg):
    """A Gaussian of height 1 where this sample points."""
    sight = hp.ang2vec(timeline.theta, timeline.phi)
    degrees = np.degrees(np.linalg.norm(sight - sight[sample], axis=1))
    return 0.5 ** ((2 * degrees / fwhm_deg) ** 2)
