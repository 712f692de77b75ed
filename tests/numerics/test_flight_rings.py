"""Ring-making on flight-like timelines that no polkapix code made."""

import importlib

import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.config.inputs import TimelineFiles
from polkapix.readers.read import read_timeline
from polkapix.rings.ringset import RingSet
from polkapix.weights.levels import detector_levels
from polkapix.weights.variances import ring_variances
from tests import year

pytestmark = pytest.mark.data


@pytest.fixture
def flown(reference_data, monkeypatch):
    monkeypatch.syspath_prepend(reference_data.parent)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    flight, mishaps = map(importlib.import_module, ("flight", "mishaps"))

    def rings(effects=(), mishap="clean", seed=1):
        c, truth = flight.simulate(effects, seed)
        getattr(mishaps, mishap)(c, truth)
        made = []
        for d, name in enumerate(truth["names"]):
            samples = c["time"], c["ring"], c["signal"][d], c["theta"], c["phi"], c["psi"][d]
            timeline = polkapix.Timeline(*samples, "galactic", velocity=c["velocity"])
            detector = polkapix.Detector(name, truth["efficiency"][d])
            made.append(polkapix.make_rings(timeline, detector, 32))
        return made, truth

    return rings


@pytest.mark.parametrize(
    ("effects", "mishap", "spikes"),
    [
        ((), "clean", [0, 0, 0, 0]),
        (["drift"], "clean", [0, 0, 0, 0]),
        ((), "sky_finer_than_pixels", [0, 0, 0, 0]),
        ((), "fill_values", [1, 0, 1, 0]),
    ],
)
def test_only_what_is_spoilt_is_cut(flown, effects, mishap, spikes):
    rings = RingSet.of(flown(effects, mishap)[0])
    assert rings.ring_list.by_detector(rings.ring_list.table["spikes"]).tolist() == spikes
    assert (ring_variances(rings).at(32) == 1).all()


def test_the_reference_year_is_sound(reference_data):
    files = tuple(sorted(map(str, (reference_data / "year").glob("tod*.fits"))))
    rings = RingSet.of(
        polkapix.make_rings(
            read_timeline(TimelineFiles(files=files[0]), files, detector["name"]),
            polkapix.Detector(**detector),
            32,
            "galactic",
        )
        for detector in year.detectors(reference_data, levels=False)
    )
    assert not rings.ring_list.table["spikes"].any()
    assert (ring_variances(rings).at(32) == 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_glitches_leave_the_map_within_its_variances(flown, seed):
    rings, truth = flown(["glitches"], seed=seed)
    sky = polkapix.project(rings, polkapix.calibrate(rings))
    error = sky.iqu - hp.reorder(truth["sky"], r2n=True)
    error[0] -= error[0].mean()
    assert (error**2 / sky.covariance[[0, 3, 5]]).mean(axis=1) == pytest.approx([1] * 3, abs=0.1)


def test_a_noisy_stretch_is_found(flown):
    made, truth = flown(mishap="noisy_stretch")
    rings = RingSet.of(made)
    loud = (rings.ring_list.detector == 0) & (rings.ring_list.ring < 0.4 * 379)
    assert ring_variances(rings).relative == pytest.approx(np.where(loud, 25, 1), rel=0.05)
    assert detector_levels(rings).sigma == pytest.approx(truth["sigma"], rel=0.01)
