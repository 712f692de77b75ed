"""Polarization keeps its weight when the angle turns within a ring and pixel."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.operators.entries import sort_by_pixel
from polkapix.rings.degrade import degrade
from polkapix.rings.ringset import RingSet
from tests.numerics import toy

pytestmark = pytest.mark.filterwarnings("ignore:The velocity is about")
MADE, _ = toy.timelines(samples=600, turning=True)


def sample_sums(timeline, nside):
    """By pixel, the sums of the products of 1, cos 2ψ, sin 2ψ and the signal."""
    good = ~timeline.flag
    pixel = hp.ang2pix(nside, timeline.theta, timeline.phi, nest=True)[good]
    turned = 2 * timeline.psi[good]
    return sums(pixel, 1, np.cos(turned), np.sin(turned), timeline.signal[good], nside)


def entry_sums(rings):
    entries, level = rings.entries, np.repeat(rings.table["level"], np.diff(rings.bounds))
    values = entries.cos, entries.sin, entries.signal + level
    return sums(entries.pixel, entries.hits, *values, rings.nside)


def sums(pixel, hits, cos, sin, signal, nside):
    rows = np.column_stack([np.ones(pixel.size), cos, sin, 1e3 * signal])
    total = np.zeros((12 * nside**2, 3, 4))
    np.add.at(total, pixel, np.reshape(hits, (-1, 1, 1)) * rows[:, :3, None] * rows[:, None])
    return total


@pytest.mark.parametrize("ring_nside", [1, 2, 64])
@pytest.mark.parametrize("chunk", [4800, 777])
def test_entries_hold_all_that_a_map_needs(ring_nside, chunk):
    timeline = replace(MADE[0], columns={"copy": MADE[0].signal})
    chunks = [timeline[i : i + chunk] for i in range(0, len(timeline), chunk)]
    rings = degrade(polkapix.make_rings(chunks, toy.detectors()[0], ring_nside), 1)
    wanted = sample_sums(timeline, 1)
    # At nside 64, samples share a pixel too seldom for the ring to be split.
    tolerance = (1e-2 if ring_nside == 64 else 2e-3) * wanted[:, 0, 0].max()
    assert entry_sums(rings) == pytest.approx(wanted, abs=tolerance)
    assert rings.bounds[-1] == 3 * 12 * len(rings)
    level = np.repeat(rings.table["level"], np.diff(rings.bounds))
    assert rings.columns["copy"] == pytest.approx(rings.entries.signal + level, abs=1e-8)


def test_sorting_counts_what_degrading_leaves():
    rings = toy.rings_of(MADE, 16)
    entries = sort_by_pixel(RingSet.of(rings), 1)
    assert len(entries) == sum(degrade(each, 1).bounds[-1] for each in rings) == 3 * 12 * 24
    assert entries.geometry["hits"].sum() == sum((~each.flag).sum() for each in MADE)


@pytest.mark.parametrize("nside", [2, 1])
def test_variances_are_those_of_a_map_of_samples(nside):
    rings = toy.rings_of(MADE, 2)
    sky = polkapix.project(rings, polkapix.destripe(rings), nside)
    normal = 0
    for timeline, detector in zip(MADE, toy.detectors(), strict=True):
        response = np.array([1, detector.efficiency, detector.efficiency])
        weight = (detector.gain / detector.sigma) ** 2 * np.outer(response, response)
        normal = normal + weight * sample_sums(timeline, nside)[..., :3]
    assert sky.variance == pytest.approx(
        np.einsum("pii->ip", np.linalg.inv(normal)), rel=2e-3, abs=0
    )


def test_a_noiseless_sky_comes_back():
    made, truth = toy.timelines(samples=600, noise=0, turning=True)
    rings = toy.rings_of(made, 8)
    found = polkapix.project(rings, polkapix.destripe(rings, 2), 2).iqu - truth
    found[0] -= found[0].mean()
    assert np.abs(found).max() < 1e-8
