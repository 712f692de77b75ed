"""Our kernels and healpy's, in CPU seconds per sample or entry: `python -m ... SCAN.npz`."""

import json
import sys

import healpy
import numpy as np

import polkapix
from benchmarks.workers.measure import cpu_seconds
from benchmarks.workers.simulated import all_rings, horns
from polkapix.config.simulation import NoiseShape
from polkapix.fit.offsets import Destriper
from polkapix.kernels.lanes import LANES
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.offset_operator import OffsetOperator
from polkapix.operators.sky_model import SkyModel
from polkapix.rings.ringset import RingSet
from polkapix.simulation.noise import DetectorNoise
from polkapix.sphere.dipole import Motion, dipoles
from polkapix.sphere.pointing import Located, locate_angles, locate_vectors


def sample_kernels(scan: dict[str, np.ndarray]) -> dict[str, float]:
    theta, phi, psi, signal = (scan[name][0] for name in ("theta", "phi", "psi", "signal"))
    time, size, out = scan["time"], theta.size, Located.empty(theta.size)
    direction = np.ascontiguousarray(healpy.ang2vec(theta, phi).T)
    polarizer = np.ascontiguousarray(np.cross(direction.T, [0.6, 0, 0.8]).T)
    unrotated = np.eye(3), False, Motion.none(), 2048, out
    rings = np.arange(10), 2880.0 * np.arange(10), 2880.0 * np.arange(1, 11)
    timeline = polkapix.Timeline(time, scan["ring"], signal, theta, phi, psi, "ecliptic")
    beta, detector = 1e-4 * polarizer, polkapix.Detector("d")

    def noise() -> None:
        drawn = DetectorNoise.draw(NoiseShape().spectrum, (1,), *rings)
        for ring in range(10):
            drawn.timeline(ring, 2880 * 180)

    calls = {
        "direction to pixel and weights": lambda: locate_vectors(
            direction, polarizer, 2048, *out[:3]
        ),
        "vec2pix": lambda: healpy.vec2pix(2048, *direction, nest=True),
        "angles to pixel and weights": lambda: locate_angles(time, theta, phi, psi, *unrotated),
        "ang2pix": lambda: healpy.ang2pix(2048, theta, phi, nest=True),
        "dipoles": lambda: dipoles(direction, beta, np.full(3, 7e-4), *out[3:]),
        "angles to rings": lambda: polkapix.make_rings(timeline, detector, 64),
    }
    seconds = {name: cpu_seconds(call, 9) / size for name, call in calls.items()}
    return seconds | {"1/f noise": cpu_seconds(noise, 9) / (10 * 2880 * 180)}


def entry_kernels() -> dict[str, float]:
    """On 190 MB of entries, 60 to a pixel as in the paper's analysis."""
    rings = all_rings(horns(128, ring_step=4, sample_rate_hz=1.5103), 128)
    table = sort_by_pixel(RingSet.of(rings), 128)
    operator = OffsetOperator(SkyModel(table, 128), np.ones(len(table.ring_list)))
    x, solution = (
        np.random.default_rng(1).random((len(table.ring_list), LANES)),
        polkapix.destripe(rings),
    )
    prior = Destriper(operator.sky, noise=(NoiseSpectrum(1.5, 0.2),) * 4).operator(solution.gains)
    amplitudes = np.random.default_rng(1).random((prior.terms.size, LANES))
    one = amplitudes[:, 0].copy()
    of_harmonics = {
        "operator with harmonics": lambda: prior(one),
        "operator with harmonics, 8 at once": lambda: prior(amplitudes),
    }
    words, column = table.geometry.view(np.int64), x[:, 0].copy()
    return {name: cpu_seconds(call) / len(table) for name, call in of_harmonics.items()} | {
        "offset operator": cpu_seconds(lambda: operator(column), 21) / len(table),
        "byte": cpu_seconds(words.sum, 21) / words.nbytes,
        "offset operator, 8 at once": cpu_seconds(lambda: operator(x)) / len(table),
        "projection": cpu_seconds(lambda: polkapix.project(rings, solution)) / len(table),
    }


if __name__ == "__main__":
    with np.load(sys.argv[1]) as file:
        arrays = dict(file)
    # In the scan that the peers are timed on, a ring's samples fall in 8 nside pixels.
    packing = {"samples per entry": np.sum(arrays["ring"] == 0) / (8 * int(arrays["nside"]))}
    print(json.dumps(sample_kernels(arrays) | entry_kernels() | packing))
