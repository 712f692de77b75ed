"""What keeps the cost of a fit in step with its detectors."""

from functools import cache

import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.fit import errors, joint
from tests.numerics.precessing import NOISE, SIGMA, YEAR_S, pointing
from tests.numerics.toy import SOLAR, doppler

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NSIDE = 4
SKY, DUST = np.random.default_rng(0).standard_normal((2, 3, 12 * NSIDE**2)) * [
    [1e-4],
    [3e-5],
    [3e-5],
]


@cache
def channel(count, baseline_s=None):
    """Orthogonal pairs, each of which looks elsewhere. Some detectors are far noisier."""
    random, ring = np.random.default_rng(1), np.repeat(np.arange(48), 1200)
    time = ring * 7.5 * 86400 + np.arange(ring.size) % 1200
    year = 2 * np.pi * time / YEAR_S
    velocity, made = 30 * np.column_stack([-np.sin(year), np.cos(year), 0 * year]), []
    for d in range(count):
        theta, phi, psi = pointing(time + 700 * (d // 2))
        psi, sigma = psi + np.pi / 2 * (d % 2) + np.pi / 4 * (d // 2), SIGMA * (1 + d % 3)
        i, q, u = SKY[:, hp.ang2pix(NSIDE, theta, phi, nest=True)]
        signal = i + q * np.cos(2 * psi) + u * np.sin(2 * psi) + random.normal(0, sigma, ring.size)
        signal += doppler(hp.ang2vec(theta, phi), hp.Rotator(coord="GE").mat @ SOLAR + velocity)
        timeline = polkapix.Timeline(
            time, ring, signal, theta, phi, psi, "ecliptic", None, velocity
        )
        detector = polkapix.Detector(f"d{d}", 1.0, sigma, 1.02)
        made.append(polkapix.make_rings(timeline, detector, NSIDE, baseline_s=baseline_s))
    return made


def stated_errors(rings, options):
    found = polkapix.calibrate(rings, **options)
    return np.concatenate([found.gains.error, *(t.error for t in found.templates.values())], None)


@pytest.mark.parametrize(
    ("baseline_s", "options"),
    [
        (None, {"templates": [{"kind": "sky", "map": DUST}, "angle", "efficiency"]}),
        (None, {"gain_steps": 6}),
        pytest.param(8, {"noise": NOISE, "templates": ["angle"]}, marks=pytest.mark.slow),
    ],
)
def test_errors_beyond_the_exact_ones_are_within_three_percent(baseline_s, options, monkeypatch):
    rings = channel(2 * errors.MOST_EXACT_DETECTORS + 8, baseline_s)
    found = stated_errors(rings, options)
    monkeypatch.setattr(errors, "MOST_EXACT_DETECTORS", len(rings))
    assert 1e-6 < np.abs(found / stated_errors(rings, options) - 1).max() < 0.03


def test_a_step_takes_no_more_passes_with_more_detectors(monkeypatch):
    solve, passes = joint.conjugate_gradient, []

    def counted(*arguments, **options):
        solved = solve(*arguments, **options)
        passes[-1] = max(passes[-1], len(solved.residuals))
        return solved

    monkeypatch.setattr(joint, "conjugate_gradient", counted)
    for count in (4, 32):
        passes.append(0)
        polkapix.calibrate(channel(32)[:count])
    assert 0 < passes[1] <= passes[0] < 60
