"""What each format version stored still opens. A folder in tests/data is its config.yaml's run."""

from dataclasses import dataclass
from pathlib import Path

import fitsio
import numpy as np
import pytest

import polkapix
from polkapix.config.inputs import TimelineFiles
from polkapix.fit.iteration import Solution
from polkapix.formats.archive import load, read_archive, save, write_archive
from polkapix.formats.map_files import read_map
from polkapix.formats.ring_files import read_rings
from polkapix.loading.configuration import load_config
from polkapix.readers.read import read_timeline

STORED = Path(__file__).parent / "data" / "format1"
DETECTOR = polkapix.Detector("217-1", efficiency=0, sigma=1e-6)


def test_the_stored_timelines_give_the_stored_rings():
    file = str(STORED / "tod.fits")
    chunks = read_timeline(TimelineFiles(files=file), (file,), DETECTOR.name)
    made, stored = (
        polkapix.make_rings(chunks, DETECTOR, 2, "galactic"),
        read_rings(STORED / "rings.arrays", DETECTOR),
    )
    assert stored.table["number"].tolist() == made.table["number"].tolist()
    for ours, theirs in zip(made.entries, stored.entries, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-6 * float(np.abs(theirs).max()))


def test_the_stored_rings_give_the_stored_results():
    rings, stored = (
        read_rings(STORED / "rings.arrays", DETECTOR),
        load(STORED / "solution.arrays", Solution),
    )
    solution = polkapix.calibrate(rings)
    assert solution.gains.value == pytest.approx(stored.gains.value, rel=1e-7)
    assert solution.offsets.value == pytest.approx(
        fitsio.read(str(STORED / "offsets.fits"))["OFFSET"], abs=1e-10
    )
    assert polkapix.project(rings, stored).iqu == pytest.approx(
        read_map(STORED / "map.fits")[0].iqu, abs=1e-12
    )
    assert load_config([STORED / "config.yaml"]).detectors[0].name == DETECTOR.name


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["harmonics", "baselines"])
def test_the_rings_and_solution_of_version_2(kind):
    folder = STORED.with_name("format2") / kind
    (settings,) = load_config([folder / "config.yaml"]).detectors
    detector = polkapix.Detector(settings.name, settings.efficiency, settings.sigma, settings.gain)
    rings = read_rings(folder / "rings.arrays", detector)
    stored = load(folder / "solution.arrays", Solution)
    assert polkapix.project(rings, stored).iqu == pytest.approx(
        read_map(folder / "map.fits")[0].iqu, rel=1e-6, abs=1e-12
    )
    noise = {"alpha": stored.noise[0].alpha, "f_knee": stored.noise[0].f_knee}
    if kind == "harmonics":
        lag = stored.templates["lag"]
        again = polkapix.calibrate(rings, templates=[lag.settings], noise=noise)
        assert again.templates["lag"].amplitude == pytest.approx(lag.amplitude, rel=1e-3)
    else:
        again = polkapix.destripe(rings, noise=noise)
    assert again.gains.value == pytest.approx(stored.gains.value, rel=1e-7)
    within = stored.offsets.harmonics
    assert again.offsets.harmonics == pytest.approx(within, abs=0.01 * float(within.std()))


def test_an_archive_holds_what_was_written(tmp_path):
    content = {
        "name": "é\n",
        "none": None,
        "empty": np.empty((0, 3)),
        "large": np.arange(10**6),
        "rows": np.ones(3, "i2,f8"),
    }
    write_archive(tmp_path / "a", content)
    read = read_archive(tmp_path / "a")
    assert read.keys() == content.keys()
    assert all(np.array_equal(read[name], value) for name, value in content.items())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-100], "is damaged"),
        (lambda data: data[:30], "is damaged"),
        (lambda data: b"", "is damaged"),
        (lambda data: data.replace(b'{"version": 1', b'{"version": 9'), "upgrade"),
    ],
)
def test_a_damaged_or_newer_archive_is_refused(tmp_path, spoil, message):
    (tmp_path / "a").write_bytes(spoil((STORED / "rings.arrays").read_bytes()))
    with pytest.raises(polkapix.PolkapixError, match=message):
        read_archive(tmp_path / "a")


def test_stored_rings_get_their_axes_from_their_pixels():
    file = str(STORED / "tod.fits")
    chunks = read_timeline(TimelineFiles(files=file), (file,), DETECTOR.name)
    made = polkapix.make_rings(chunks, DETECTOR, 2, "galactic").table
    stored = read_rings(STORED / "rings.arrays", DETECTOR).table
    assert stored["sense_unknown"].all() and not made["sense_unknown"].any()
    assert np.abs((stored["axis"] * made["axis"]).sum(axis=1)).min() > 0.97
    assert load(STORED / "solution.arrays", Solution).baselines.table.dtype == made.dtype


@dataclass(frozen=True)
class Part:
    values: np.ndarray
    label: str = "unnamed"


@dataclass(frozen=True)
class Whole:
    values: np.ndarray
    part: Part | None = None
    parts: tuple[Part, ...] = ()
    names: tuple[str, ...] | None = ("a",)


def test_records_may_be_optional_repeated_or_newer_than_their_file(tmp_path):
    one, two = Part(np.ones(1), "one"), Part(np.zeros(1))
    for whole in (Whole(np.ones(1), one, (two, one), None), Whole(np.ones(1), None, (), ("b",))):
        save(tmp_path / "a", whole)
        assert load(tmp_path / "a", Whole) == whole
    save(tmp_path / "a", one)
    assert load(tmp_path / "a", Whole) == Whole(one.values)
    with pytest.raises(polkapix.PolkapixError, match="lacks"):
        load(tmp_path / "a", Solution)
