"""Entries under short baselines keep all the sums over samples that the model can ask for."""

from unittest import mock

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polkapix
from polkapix.rings.cells import without_baselines
from polkapix.rings.condense import FARTHEST_ANGLE
from polkapix.rings.degrade import degrade

SAMPLES = 600


@pytest.fixture(autouse=True, scope="module")
def keep_every_spread():
    with mock.patch("polkapix.rings.cells._LEAST_SPREAD", 1e-9):
        yield


def observed(seed, stay, baseline_s, chunks=1):
    """Each sample's pixel, baseline and (1, cos, sin, signal, column), and the rings of one."""
    random = np.random.default_rng(seed)
    pixel = random.integers(8, size=SAMPLES)[np.cumsum(random.random(SAMPLES) > stay) % SAMPLES]
    time, psi = np.arange(SAMPLES), 0.618 * np.arange(SAMPLES) + 0.05 * random.random(SAMPLES)
    signal, column = random.standard_normal((2, SAMPLES))
    pointing = *hp.pix2ang(2, pixel, nest=True), psi
    whole = polkapix.Timeline(time, 0 * time, signal, *pointing, "galactic", columns={"x": column})
    parts = [whole[k * SAMPLES // chunks : (k + 1) * SAMPLES // chunks] for k in range(chunks)]
    detector = polkapix.Detector("d", 1.0, 1.0)
    rings = polkapix.make_rings(parts, detector, 2, cut_spikes=False, baseline_s=baseline_s)
    values = np.column_stack([time >= 0, np.cos(2 * psi), np.sin(2 * psi), signal, column])
    return pixel, time // baseline_s, values, rings


def values_of(rings):
    entries, level = rings.entries, rings.table["level"]
    own = entries.cos, entries.sin, entries.signal + level, rings.columns["x"]
    return np.column_stack([entries.hits > 0, *own]).astype(float)


def sums(label, weight, first, second):
    total = np.zeros((label.max() + 1, first.shape[1], second.shape[1]))
    np.add.at(total, label, weight[:, None, None] * first[:, :, None] * second[:, None])
    return total


def assert_same_by_pixel(rings, pixel, values):
    """The products with 1, cos and sin are all that a map takes."""
    entries, own = rings.entries, values_of(rings)
    wanted = sums(pixel, np.ones(SAMPLES), values[:, :3], values)
    found = sums(entries.pixel, entries.hits, own[:, :3], own)
    assert found == pytest.approx(wanted, abs=1e-4 * SAMPLES**0.5)


cases = st.integers(0, 1000), st.sampled_from([0.5, 0.9, 0.999]), st.sampled_from([2, 3, 4, 5])


@given(*cases, st.sampled_from([1, 7]), st.sampled_from([1, 2]))
def test_cells_keep_their_means_and_pixels_their_products(seed, stay, baseline_s, chunks, nside):
    pixel, ring_row, values, rings = observed(seed, stay, baseline_s, chunks)
    rings, pixel = degrade(rings, nside), pixel // (2 // nside) ** 2
    entries, own = rings.entries, values_of(rings)
    wanted = sums(8 * ring_row + pixel, np.ones(SAMPLES), values[:, :1], values)
    found = sums(8 * rings.segment.astype(int) + entries.pixel, entries.hits, own[:, :1], own)
    assert found == pytest.approx(wanted, abs=2e-5)
    assert entries.hits.min() >= 1
    assert np.abs(own[:, 1:3]).max() < FARTHEST_ANGLE
    assert_same_by_pixel(rings, pixel, values)
    assert_same_by_pixel(without_baselines(rings), pixel, values)


def test_a_plate_adds_few_entries_to_the_cells():
    pixel, ring_row, _, rings = observed(0, 0.9, 4)
    assert rings.bounds[-1] < 1.4 * np.unique(8 * ring_row + pixel).size
    assert without_baselines(rings).bounds[-1] == 3 * np.unique(pixel).size
