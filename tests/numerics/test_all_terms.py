"""Every layout with every kind of term, against least squares with explicit matrices."""

from dataclasses import replace
from functools import cache, partial

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space, toeplitz
from scipy.sparse import csr_array, hstack

import polkapix
import polkapix.api
import polkapix.fit.leaks
from polkapix.config import templates as settings
from polkapix.fit.offsets import Destriper
from polkapix.model.baseline_prior import Prior
from polkapix.model.circles import circle_bases
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.views import RingView
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.products.covariance import map_covariance, offset_covariance
from polkapix.rings.ringset import RingSet
from polkapix.sphere.pixels import pixel_centres
from polkapix.sphere.solar import T_CMB
from tests.numerics import tide, toy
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
    "tide",
]
OPTICAL = [
    "pointing",
    "beam_width",
    "ellipticity",
    "nonlinearity",
    {"kind": "zodiacal", "components": ["cloud"], "observer": "dates"},
    {"kind": "plate", "nodes": 1},
]
BASELINE_S = 45
LAYOUTS = {
    "offsets": (None, None),
    "harmonics": (None, NOISE),
    "baselines": (BASELINE_S, NOISE),
}
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def _with_the_tide(monkeypatch):
    assert tide.Tide
    monkeypatch.setitem(settings.SETTINGS_OF, "tide", settings.PlainSettings)
    monkeypatch.setattr(settings, "TemplateSettings", settings.any_template())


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
        (np.arange(RINGS)[:, None] * 7e5 + within).ravel(),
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
DETECTORS = [
    polkapix.Detector(f"d{d}", EFFICIENCIES[d], SIGMA, GAINS[d], fwhm_arcmin=1500) for d in range(3)
]


@cache
def rings_of(baseline_s=None, optical=False):
    made = [replace(t, plate=0.618 * t.time) for t in MADE] if optical else MADE
    options = {"baseline_s": baseline_s, "subpixel": optical, "plate": optical}
    return polkapix.make_rings(made, DETECTORS, NSIDE, cut_spikes=False, **options)


MADE_RINGS = rings_of()
RING_LIST = RingSet.of(MADE_RINGS).ring_list


def on_samples(timeline):
    """The entries of rings, from their samples."""
    marked = (
        polkapix.Timeline(**vars(timeline) | {"signal": c}) for c in timeline.columns.values()
    )
    columns = zip(timeline.columns, (toy.entries(t, NSIDE)["signal"] for t in marked), strict=True)
    return toy.entries(timeline, NSIDE) | dict(columns)


def as_made(rings):
    """The entries as ring-making pooled them, which test_pooled_cells.py holds to the samples."""
    rows = {name: values.astype(float) for name, values in rings.entries._asdict().items()}
    ring = np.repeat(np.arange(RINGS), np.diff(rings.bounds))
    rows["signal"] += rings.table["level"][ring]
    segment = ring if rings.segment is None else rings.segment
    labels = {"ring": ring, "pixel": rings.entries.pixel, "segment": segment}
    return rows | rings.columns | labels | {"total": rows["solar"] + rows["moving"]}


@cache
class Matrices:
    """One row for each entry. A ring has `harmonics` of its spin, or else short baselines."""

    def __init__(self, harmonics=0, baseline_s=None, optical=False):
        self.rings = rings_of(baseline_s, optical)
        self.harmonics, self.baseline_s = harmonics, baseline_s
        parts = list(map(as_made, self.rings) if baseline_s or optical else map(on_samples, MADE))
        self.rows = rows = {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}
        self.detector = np.repeat(range(3), [part["hits"].size for part in parts])
        self.q, self.u = (EFFICIENCIES[self.detector] * rows[name] for name in ("cos", "sin"))
        pixel = one_hot(rows["pixel"])
        assert pixel.shape[1] == MASK.size
        self.pointing = np.hstack([pixel, self.q[:, None] * pixel, self.u[:, None] * pixel])
        self.ring_row = ring_row = RINGS * self.detector + rows["ring"]
        self.centre = np.transpose(hp.pix2vec(NSIDE, rows["pixel"], nest=True))
        if baseline_s:
            self.gamma = one_hot(1000 * ring_row + rows["segment"])
            return
        x, y = np.einsum("eij,ej->ie", circle_bases(RING_LIST)[ring_row], self.centre)
        arc, k = np.floor(np.arctan2(y, x) / (2 * np.pi) * 64)[:, None], np.arange(1, harmonics + 1)
        enters, leaves = (2 * np.pi * k * edge / 64 for edge in (arc, arc + 1))
        means = [np.sin(leaves) - np.sin(enters), np.cos(enters) - np.cos(leaves)] / (
            leaves - enters
        )
        own = np.column_stack([np.ones(len(x)), means.transpose(1, 2, 0).reshape(len(x), -1)])
        self.gamma = (one_hot(ring_row)[:, :, None] * own[:, None]).reshape(len(x), -1)

    def prior(self, gains):
        """Of f⁻² noise: f_knee²/f² at the harmonic, and as much again from the ring's two ends."""
        table = RING_LIST.table
        if self.baseline_s:
            return block_diag(*map(self._baseline_prior, range(3 * RINGS), gains))
        duration = table["stop"] - table["start"] + table["sample_interval"]
        excess = NoiseSpectrum(**NOISE).at_harmonics(
            table["spin_rate"] / (2 * np.pi), duration, self.harmonics
        )
        spectrum = 2 * (SIGMA / gains[:, None]) ** 2 * table["sample_interval"][:, None] * excess
        precision = np.repeat(duration[:, None] / spectrum, 2, axis=1)
        return np.diag(np.pad(precision, ((0, 0), (1, 0))).ravel())

    @cache  # noqa: B019
    def _lags(self):
        interval = RING_LIST.table["sample_interval"][:1]
        prior = Prior.of((NoiseSpectrum(**NOISE),), self.baseline_s, interval)
        return prior.poles[0] ** np.arange(10)[:, None] @ prior.gains[0]

    def _baseline_prior(self, row, gain):
        size = np.unique(self.rows["segment"][self.ring_row == row]).size
        steps = np.diff(np.eye(size), axis=0)
        return (gain / SIGMA) ** 2 * steps.T @ toeplitz(self._lags()[: size - 1]) @ steps

    def split(self, x):
        """The offsets, and the rest of the ring terms."""
        if not self.baseline_s:
            x = x.reshape(3 * RINGS, -1)
            return x[:, 0], x[:, 1:]
        hits, by_ring = self.rows["hits"], one_hot(self.ring_row).T
        offsets = by_ring @ (hits * (self.gamma @ x)) / (by_ring @ hits)
        return offsets, x - offsets[self.ring_row[self.gamma.argmax(axis=0)]]

    def gradient(self, vectors):
        """Times the step from each pixel's centre to the ring."""
        table = RING_LIST.table[self.ring_row]
        step = np.cos(table["opening"]) - np.sum(table["axis"] * self.centre, axis=1)
        towards_axis = np.sum(table["axis"] * vectors[self.rows["pixel"]], axis=1)
        return towards_axis * step / np.sin(table["opening"]) ** 2

    def columns(self, fitted, sky, regressors=False):
        """For each detector in turn, the template's parts.

        Those that are taken from the template itself are held to the sky in tests of their own.
        """
        template, ring_list = fitted.template, RingSet.of(self.rings).ring_list
        _, q, u = np.zeros((3, 1)) if sky is None else sky[:, self.rows["pixel"]]
        match fitted.name:
            case "dust":
                parts = [self.pointing @ DUST.ravel()]
            case "angle":
                parts = [np.radians(2) * (u * self.q - q * self.u)]
            case "efficiency":
                parts = [q * self.q + u * self.u]
            case "plate":
                parts = [self.rows["plate cos"], self.rows["plate sin"]]
            case "heat" | "lobes":
                parts = [self.rows[fitted.name]]
            case "tide":
                parts = [1e-5 * np.cos(self.rows["ring"]) * self.centre[:, 2] ** 2]
            case "sky gradient":
                parts = [self.gradient(fitted.learnt)]
            case name:
                columns = template.columns(ring_list, sky, fitted.learnt)
                if regressors and name in OPTICAL[:3]:
                    columns = template.over_pixels(ring_list, fitted.learnt)
                rows = np.arange(3 * RINGS).reshape(3, -1)
                parts = np.hstack([columns(view) for view in map(RingView, self.rings, rows)])
        own = one_hot(self.detector)[:, :, None]
        return (own * np.transpose(parts)[:, None]).reshape(len(own), -1)


def cases():
    """Each layout with no template, with all together, and with each alone."""
    for layout, steps in zip(LAYOUTS, (1, 2, 3), strict=True):
        usable = [t for t in TEMPLATES if layout != "baselines" or "time_constants_s" not in t]
        yield pytest.param(layout, "joint", steps, usable, "cg", id=f"{layout}, all")
        yield slow(layout, "none", 1, usable, "direct", id=f"{layout}, all but the gains")
        yield slow(layout, "none", 1, [], "cg", id=f"{layout} alone")
        yield slow(layout, "joint", 1, [], "cg", id=f"{layout}, gains")
        yield slow(layout, "joint", 1, usable + OPTICAL, "cg", id=f"{layout}, all with optics")
        for each in usable + OPTICAL:
            name = each if isinstance(each, str) else each.get("name", each["kind"])
            yield slow(layout, "none", 1, [each], "cg", id=f"{layout}, {name}")


@pytest.mark.parametrize(("layout", "method", "steps", "templates", "solver"), list(cases()))
def test_every_layout_and_term(layout, method, steps, templates, solver, monkeypatch):
    monkeypatch.setattr(polkapix.api, "BASELINE_TOLERANCE", 1e-8)
    # A fault that is left out would widen the errors, as test_leaks.py checks.
    monkeypatch.setattr(polkapix.fit.leaks, "_LARGEST_CHI_SQUARE", np.inf)
    baseline_s, noise = LAYOUTS[layout]
    optical = any(each is own for each in templates for own in OPTICAL)
    rings, options = rings_of(baseline_s, optical), {"noise": noise, "solver": solver, "mask": MASK}
    options |= {"method": method, "gain_steps": steps, "templates": templates}
    # The sky inside the pixels is kept in single precision.
    options |= {"tolerance": 2e-8 if optical else 1e-9, "robust_weights": not optical}
    solution = polkapix.calibrate(rings, **options)
    within, gains = solution.offsets.within, solution.gains
    assert (within is None) == (noise is None)
    dense = Matrices(within.shape[1] // 2 if layout == "harmonics" else 0, baseline_s, optical)
    rows, fitted = dense.rows, solution.fitted_templates
    step = dense.detector * steps + rows["ring"] * steps // RINGS
    assert np.array_equal(step, gains.step[dense.ring_row])
    gain, kept = gains.value.ravel()[step], MASK[rows["pixel"]]
    columns = {each.name: dense.columns(each, solution.template_sky) for each in fitted}
    terms = {each.name: columns[each.name] @ each.amplitude.ravel() for each in fitted}
    values = rows["signal"] / gain - rows["total"] - sum(terms.values())
    weight = rows["hits"] * (gain / SIGMA) ** 2

    # The sky and the ring terms, for those gains and amplitudes. The first ring term is held at 0.
    pointing, gamma = csr_array(dense.pointing), csr_array(dense.gamma)
    nuisance = hstack([pointing[:, np.flatnonzero(np.tile(MASK, 3))], gamma[:, 1:]])
    prior = block_diag(np.zeros((3 * MASK.sum(),) * 2), dense.prior(gains.of_ring)[1:, 1:])
    normal = ((nuisance.T * (weight * kept)) @ nuisance).toarray() + prior
    best = np.linalg.solve(normal, nuisance.T @ (weight * kept * values))
    x = np.append(0, best[3 * MASK.sum() :])
    offsets, rest = dense.split(x)
    near = 1e-3 * SIGMA
    assert solution.offsets.value == pytest.approx(offsets - offsets.mean(), abs=near)
    if noise:
        assert within == pytest.approx(rest, abs=near)
    weighted, levels = pointing.T * weight, gamma @ x - offsets.mean()
    # A map keeps the sky's gradient.
    clean = values - levels + terms.get("sky gradient", 0)
    sky = np.linalg.solve((weighted @ pointing).toarray(), weighted @ clean)
    assert polkapix.project(rings, solution).iqu.ravel() == pytest.approx(sky, abs=5e-3 * SIGMA)

    # No change of the gains or amplitudes fits better, and their covariance is the matrix's.
    free = [each for each in fitted if each.is_free]
    if method == "none" and not free:
        return
    residual = values - nuisance @ best
    model = rows["signal"] / gain - residual - levels
    if optical:
        beta = RingSet.of(rings).ring_list.table["beta"][dense.ring_row]
        model += T_CMB * np.sum(beta * dense.centre, axis=1) - rows["total"]
    regressors = (dense.columns(each, solution.template_sky, True) for each in free)
    jacobian = [one_hot(step) * (model / gain)[:, None], *regressors]
    ends, jacobian = np.cumsum([each.shape[1] for each in jacobian]), np.hstack(jacobian)
    unit = np.eye(ends[-1])
    sums = [
        part
        for k, each in enumerate(free)
        if each.name in ("dust", "angle", "efficiency", "pointing", "beam_width")
        for part in unit[ends[k] : ends[k + 1]].reshape(3, -1, ends[-1]).sum(axis=0)
    ]
    held = unit[: 3 * steps * (method == "none")]
    basis = null_space(np.vstack([*sums, held, 0 * unit[0]]))
    weighted = (jacobian @ basis).T * weight * kept
    across = weighted @ nuisance
    hessian = weighted @ jacobian @ basis - across @ np.linalg.solve(normal, across.T)
    covariance = basis @ np.linalg.inv(hessian) @ basis.T
    own = slice(len(held), None)
    error = np.sqrt(np.diag(covariance)[own])
    move = (basis @ np.linalg.solve(hessian, weighted @ residual))[own]
    assert np.abs(move / error).max() < 0.02
    scale = np.outer(error, error)
    found = solution.covariance[own, own] if free else gains.covariance
    assert found / scale == pytest.approx(covariance[own, own] / scale, abs=2e-3)
    if len(templates) > 1 and not optical:
        heat, angle = (solution.templates[name].amplitude[:, 0] for name in ("heat", "angle"))
        assert heat == pytest.approx(0.3, abs=0.01)
        assert angle == pytest.approx([-0.286, 0, 0.286], abs=0.03)


@pytest.mark.parametrize("nside", [4, 2])
def test_covariances_under_the_prior(nside):
    rings, spectra = RingSet.of(MADE_RINGS), (NoiseSpectrum(**NOISE),) * 3
    solution = polkapix.destripe(MADE_RINGS, noise=NOISE)
    dense, gains = Matrices(solution.offsets.within.shape[1] // 2), solution.gains
    weight = dense.rows["hits"] * (GAINS[dense.detector] / SIGMA) ** 2
    across = (dense.pointing.T * weight) @ dense.gamma
    operator = (dense.gamma.T * weight) @ dense.gamma
    operator -= across.T @ np.linalg.solve((dense.pointing.T * weight) @ dense.pointing, across)
    inverse = np.linalg.pinv(operator + dense.prior(gains.of_ring), 1e-11, hermitian=True)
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
