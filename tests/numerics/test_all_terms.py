"""A small problem with every kind of term, against least squares with explicit matrices."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space
from scipy.sparse import csr_array

import polkapix
from polkapix.rings.ringset import RingSet
from polkapix.solve.circles import circle_bases
from polkapix.solve.covariance import map_covariance, offset_covariance
from polkapix.solve.entries import sort_by_pixel
from polkapix.solve.harmonics import NoiseSpectrum
from polkapix.solve.offsets import Destriper
from polkapix.solve.sky_model import SkyModel
from polkapix.solve.views import RingView
from polkapix.sphere.pixels import pixel_centres
from tests.numerics import toy
from tests.numerics.toy import one_hot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NSIDE, RINGS, SAMPLES, TURNS, SPIN_S, SIGMA = 4, 44, 450, 3, 60.0, 2e-7
EFFICIENCIES, GAINS = np.array([0.85, 0.9, 0.8]), np.array([1.03, 0.96, 2.0])
NOISE = {"alpha": 2, "f_knee": 0.011, "f_min": 1e-5}
MASK = np.arange(12 * NSIDE**2) % 11 > 0
RANDOM = np.random.default_rng(3)
SKY, DUST = RANDOM.standard_normal((2, 3, 12 * NSIDE**2)) * [[1e-4], [3e-5], [3e-5]]
TEMPLATES = [
    {"kind": "sky", "name": "dust", "map": DUST},
    "angle",
    "efficiency",
    {"kind": "lag", "time_constants_s": [2, 9]},
    {"kind": "timeline", "name": "heat", "column": "heat"},
    {"kind": "timeline", "name": "lobes", "column": "lobes", "amplitude": 1},
]


def timelines():
    """Circles about random axes, seen by three detectors with small faults."""
    axis = hp.ang2vec(np.arccos(RANDOM.uniform(-1, 1, RINGS)), RANDOM.uniform(0, 7, RINGS))[:, None]
    first = np.cross(axis, [0, 0, 1])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    within = np.arange(SAMPLES) * (TURNS * SPIN_S / (SAMPLES - 0.4))
    phase = 2 * np.pi * within[:, None] / SPIN_S
    sight = 0.2 * axis + 0.96**0.5 * (np.cos(phase) * first + np.sin(phase) * np.cross(axis, first))
    theta, phi = hp.vec2ang(sight.reshape(-1, 3))
    time, ring = (
        (np.arange(RINGS)[:, None] * 1e4 + within).ravel(),
        np.repeat(range(RINGS), SAMPLES),
    )
    year = 2 * np.pi * ring / RINGS
    velocity = 30 * np.column_stack([np.cos(year), np.sin(year), 0 * year])
    for d, efficiency in enumerate(EFFICIENCIES):
        psi = RANDOM.uniform(0, 0.5, RINGS)[ring] + d + ring + 0.3 * np.sin(phi)
        i, q, u = (SKY + 0.01 * d * DUST)[:, hp.ang2pix(NSIDE, theta, phi, nest=True)]
        columns = dict(
            zip(("heat", "lobes"), 1e-5 * RANDOM.standard_normal((2, ring.size)), strict=True)
        )
        twice = 2 * (psi + 0.005 * d)
        seen = i + efficiency * (1 - 0.01 * d) * (q * np.cos(twice) + u * np.sin(twice))
        seen += toy.doppler(sight.reshape(-1, 3), toy.SOLAR + velocity) + columns["lobes"]
        seen += 0.3 * columns["heat"] + 1e-4 * RANDOM.standard_normal(RINGS)[ring]
        signal = GAINS[d] * seen + SIGMA * RANDOM.standard_normal(ring.size)
        flag = RANDOM.random(ring.size) < 0.02
        yield polkapix.Timeline(
            time, ring, signal, theta, phi, psi, "galactic", flag, velocity, columns=columns
        )


MADE = list(timelines())
DETECTORS = [polkapix.Detector(f"d{d}", EFFICIENCIES[d], SIGMA, GAINS[d]) for d in range(3)]
MADE_RINGS = [
    polkapix.make_rings(t, d, NSIDE, cut_spikes=False) for t, d in zip(MADE, DETECTORS, strict=True)
]
BASELINES = RingSet.of(MADE_RINGS).baselines


class Matrices:
    """One row for each entry."""

    def __init__(self, harmonics):
        parts = [toy.entries(timeline, NSIDE) for timeline in MADE]
        self.rows = rows = {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}
        self.detector = np.repeat(range(3), [part["hits"].size for part in parts])
        self.q, self.u = (EFFICIENCIES[self.detector] * rows[name] for name in ("cos", "sin"))
        pixel = one_hot(rows["pixel"])
        assert pixel.shape[1] == MASK.size
        self.pointing = np.hstack([pixel, self.q[:, None] * pixel, self.u[:, None] * pixel])
        baseline = RINGS * self.detector + rows["ring"]
        centre = np.transpose(hp.pix2vec(NSIDE, rows["pixel"], nest=True))
        x, y = np.einsum("eij,ej->ie", circle_bases(BASELINES)[baseline], centre)
        arc, k = np.floor(np.arctan2(y, x) / (2 * np.pi) * 64)[:, None], np.arange(1, harmonics + 1)
        enters, leaves = (2 * np.pi * k * edge / 64 for edge in (arc, arc + 1))
        means = [np.sin(leaves) - np.sin(enters), np.cos(enters) - np.cos(leaves)] / (
            leaves - enters
        )
        own = np.column_stack([np.ones(len(x)), means.transpose(1, 2, 0).reshape(len(x), -1)])
        self.gamma = (one_hot(baseline)[:, :, None] * own[:, None]).reshape(len(x), -1)
        self.harmonics = harmonics

    def prior(self, gains):
        """Of f⁻² noise: f_knee²/f² at the harmonic, and as much again from the ring's two ends."""
        table = BASELINES.table
        duration = table["stop"] - table["start"] + table["sample_interval"]
        excess = NoiseSpectrum(**NOISE).at_harmonics(
            table["spin_rate"] / (2 * np.pi), duration, self.harmonics
        )
        spectrum = 2 * (SIGMA / gains[:, None]) ** 2 * table["sample_interval"][:, None] * excess
        precision = np.repeat(duration[:, None] / spectrum, 2, axis=1)
        return np.diag(np.pad(precision, ((0, 0), (1, 0))).ravel())

    def column(self, name):
        parts = []
        for timeline in MADE:
            marked = polkapix.Timeline(**vars(timeline) | {"signal": timeline.columns[name]})
            parts.append(toy.entries(marked, NSIDE)["signal"])
        return np.concatenate(parts)

    def gradient(self, vectors):
        """Times the step from each pixel's centre to the ring."""
        table = BASELINES.table[RINGS * self.detector + self.rows["ring"]]
        centre = np.transpose(hp.pix2vec(NSIDE, self.rows["pixel"], nest=True))
        step = np.cos(table["opening"]) - np.sum(table["axis"] * centre, axis=1)
        towards_axis = np.sum(table["axis"] * vectors[self.rows["pixel"]], axis=1)
        return towards_axis * step / np.sin(table["opening"]) ** 2

    def templates(self, solution):
        _, q, u = solution.template_sky[:, self.rows["pixel"]]
        lag = solution.templates["lag"]
        columns = lag.template.columns(BASELINES, solution.template_sky, lag.learnt)
        views = (RingView(r, RINGS * d + np.arange(RINGS)) for d, r in enumerate(MADE_RINGS))
        kinds = [
            [self.pointing @ DUST.ravel()],
            [np.radians(2) * (u * self.q - q * self.u)],
            [q * self.q + u * self.u],
            np.hstack([columns(view) for view in views]),
            [self.column("heat")],
            [self.gradient(solution.fitted_templates[-1].learnt)],
        ]
        own = one_hot(self.detector)[:, :, None]
        return np.hstack(
            [(own * np.transpose(kind)[:, None]).reshape(len(own), -1) for kind in kinds]
        )


@pytest.mark.parametrize(
    ("method", "steps", "noise", "solver"),
    [("joint", 1, None, "cg"), ("joint", 2, NOISE, "cg"), ("none", 1, NOISE, "direct")],
)
def test_every_kind_of_term(method, steps, noise, solver):
    options = {"method": method, "gain_steps": steps, "noise": noise, "solver": solver}
    solution = polkapix.calibrate(MADE_RINGS, templates=TEMPLATES, mask=MASK, **options)
    harmonics = solution.offsets.harmonics
    assert (harmonics is None) == (noise is None)
    dense = Matrices(0 if harmonics is None else harmonics.shape[1] // 2)
    rows, gains = dense.rows, solution.gains
    step = dense.detector * steps + rows["ring"] * steps // RINGS
    gain, kept = gains.value.ravel()[step], MASK[rows["pixel"]]
    templates, free = dense.templates(solution), [f for f in solution.fitted_templates if f.is_free]
    amplitudes = np.concatenate([fitted.amplitude.ravel() for fitted in free])
    values = rows["signal"] / gain - rows["total"] - dense.column("lobes") - templates @ amplitudes
    weight = rows["hits"] * (gain / SIGMA) ** 2

    # The sky and the ring terms, for those gains and amplitudes. The first offset is held at 0.
    nuisance = np.hstack([dense.pointing[:, np.tile(MASK, 3)], dense.gamma[:, 1:]])
    prior = block_diag(np.zeros((3 * MASK.sum(),) * 2), dense.prior(gains.of_baseline)[1:, 1:])
    normal = (nuisance.T * weight * kept) @ nuisance + prior
    best = np.linalg.solve(normal, nuisance.T @ (weight * kept * values))
    x = np.append(0, best[3 * MASK.sum() :]).reshape(3 * RINGS, -1)
    x[:, 0] -= x[:, 0].mean()
    assert solution.offsets.value == pytest.approx(x[:, 0], abs=1e-3 * SIGMA)
    if noise:
        assert harmonics == pytest.approx(x[:, 1:], abs=1e-3 * SIGMA)
    weighted = dense.pointing.T * weight
    # A map keeps the sky's gradient.
    clean = values - dense.gamma @ x.ravel() + templates[:, -3:] @ amplitudes[-3:]
    sky = np.linalg.solve(weighted @ dense.pointing, weighted @ clean)
    assert polkapix.project(MADE_RINGS, solution).iqu.ravel() == pytest.approx(
        sky, abs=5e-3 * SIGMA
    )

    # No change of the gains or amplitudes fits better, and their covariance is the matrix's.
    residual = values - nuisance @ best
    model = rows["signal"] / gain - residual - dense.gamma @ x.ravel()
    jacobian = np.hstack([one_hot(step) * (model / gain)[:, None], templates])
    zero_sums = np.zeros((3, jacobian.shape[1]))
    zero_sums[:, 3 * steps : 3 * steps + 9] = np.kron(np.eye(3), np.ones(3))
    held = np.eye(jacobian.shape[1])[: 3 * steps * (method == "none")]
    basis = null_space(np.vstack([zero_sums, held]))
    weighted = (jacobian @ basis).T * weight * kept
    across = weighted @ nuisance
    hessian = weighted @ jacobian @ basis - across @ np.linalg.solve(normal, across.T)
    covariance = basis @ np.linalg.inv(hessian) @ basis.T
    fitted = slice(len(held), None)
    error = np.sqrt(np.diag(covariance)[fitted])
    move = (basis @ np.linalg.solve(hessian, weighted @ residual))[fitted]
    assert np.abs(move / error).max() < 0.02
    scale = np.outer(error, error)
    found = solution.covariance[fitted, fitted]
    assert found / scale == pytest.approx(covariance[fitted, fitted] / scale, abs=2e-3)
    assert solution.templates["heat"].amplitude == pytest.approx(np.full((3, 1), 0.3), abs=0.01)
    assert solution.templates["angle"].amplitude[:, 0] == pytest.approx(
        [-0.286, 0, 0.286], abs=0.03
    )


@pytest.mark.parametrize("nside", [4, 2])
def test_covariances_under_the_prior(nside):
    rings, spectra = RingSet.of(MADE_RINGS), (NoiseSpectrum(**NOISE),) * 3
    solution = polkapix.destripe(MADE_RINGS, noise=NOISE)
    dense, gains = Matrices(solution.offsets.harmonics.shape[1] // 2), solution.gains
    weight = dense.rows["hits"] * (GAINS[dense.detector] / SIGMA) ** 2
    across = (dense.pointing.T * weight) @ dense.gamma
    operator = (dense.gamma.T * weight) @ dense.gamma
    operator -= across.T @ np.linalg.solve((dense.pointing.T * weight) @ dense.pointing, across)
    inverse = np.linalg.pinv(operator + dense.prior(gains.of_baseline), 1e-11, hermitian=True)
    offsets = inverse[:: 1 + 2 * dense.harmonics, :: 1 + 2 * dense.harmonics]
    destriper = Destriper(SkyModel(sort_by_pixel(rings, NSIDE), NSIDE), noise=spectra)
    found = offset_covariance(destriper, gains).matrix
    assert found == pytest.approx(offsets, abs=1e-5 * offsets.max())

    pixel = dense.rows["pixel"] >> (2 * (nside < NSIDE))
    merged = np.unique(
        (RINGS * dense.detector + dense.rows["ring"]) * 1000 + pixel, return_inverse=True
    )[1]
    total = np.bincount(merged, weight)
    average = csr_array((weight / total[merged], (merged, np.arange(merged.size))))
    coarse = np.hstack([one_hot(pixel) * w[:, None] for w in (1 + 0 * dense.q, dense.q, dense.u)])
    pointing = average @ coarse
    weighted = pointing.T * total
    white = np.linalg.inv(weighted @ pointing)
    transfer = white @ weighted @ (average @ dense.gamma)
    found = map_covariance(destriper, gains, sort_by_pixel(rings, nside), True).matrix
    assert found == pytest.approx(white + transfer @ inverse @ transfer.T, abs=1e-5 * white.max())


def test_a_random_walks_ends_double_its_power_at_the_harmonics():
    """For whole turns: ∫ sin²(πfT)/f² df is π²T/2."""
    found = NoiseSpectrum(2, 0.1, 1e-9).at_harmonics(np.array([1 / 60]), np.array([2400.0]), 3)
    assert found[0] == pytest.approx(2 * (6 / np.arange(1, 4)) ** 2, rel=0.02)


@given(st.integers(0, 13), st.integers(0, 10**6))
def test_pixel_centres_are_healpys(order, seed):
    pixels = np.random.default_rng(seed).integers(0, 12 * 4**order, 50)
    wanted = hp.pix2vec(2**order, pixels, nest=True)
    assert pixel_centres(pixels, 2**order) == pytest.approx(np.array(wanted), abs=1e-11)


@pytest.mark.parametrize(
    ("templates", "message"),
    [
        ([TEMPLATES[0], TEMPLATES[0] | {"name": "twin", "map": 2 * DUST}], "dust, twin mimic each"),
        ([{"kind": "sky", "name": "flat", "map": np.ones(12)}], "cannot fix the template flat"),
        ([{"kind": "timeline", "column": "absent"}], "needs the column absent"),
        (["angle", "angle"], "two go by the name angle"),
        ([{"kind": "beam"}], "kind must be one of"),
        ([{"kind": "lag", "tau": 2}], r"templates\[0\].tau: unknown key"),
        ([{"kind": "sky"}], "give its map"),
    ],
)
def test_templates_that_cannot_work_are_named(templates, message):
    with pytest.raises(polkapix.PolkapixError, match=message):
        polkapix.calibrate(MADE_RINGS, templates=templates)


def test_templates_that_nearly_mimic_each_other_are_named():
    twin = TEMPLATES[0] | {"name": "twin", "map": DUST + 0.03 * SKY[:, ::-1]}
    with pytest.warns(UserWarning, match="dust and twin mimic each other"):
        polkapix.calibrate(MADE_RINGS, templates=[*TEMPLATES, twin])


def test_the_papers_method_takes_neither_templates_nor_a_prior():
    for options in ({"templates": ["angle"]}, {"noise": NOISE}):
        with pytest.raises(polkapix.PolkapixError, match="per_detector"):
            polkapix.calibrate(MADE_RINGS, method="per_detector", **options)
