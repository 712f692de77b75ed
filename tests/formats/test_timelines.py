import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.readers import read
from polkapix.readers.finding import find_sources, side_files, source_warnings
from polkapix.readers.native import write_timelines
from polkapix.sphere.ephemeris import seconds_since_j2000
from polkapix.timelines.timeline import Timeline
from polkapix.timelines.velocity import l2_velocity
from tests.formats import rewrite, samples
from tests.formats.samples import NAMES, assert_same_samples, usable_samples


@pytest.fixture
def clean(tmp_path):
    return samples.write_folder(tmp_path / "clean")


def chunks(settings, name=NAMES[0]):
    files = TimelineFiles(**settings)
    return [c for source in find_sources(files) for c in read.read_timeline(files, source, name)]


def test_a_clean_file_is_read_as_written(clean):
    chunk, written = chunks(clean)[1], samples.tables(1)
    start = seconds_since_j2000(samples.ORIGIN_MJD)
    assert (chunk.frame, chunk.unit) == ("ecliptic", "K_CMB")
    np.testing.assert_array_equal(chunk.time, written["TIME"].columns["TIME"] + start)
    np.testing.assert_array_equal(chunk.ring, written["TIME"].columns["RING"])
    for name, values in written[NAMES[0]].columns.items():
        np.testing.assert_array_equal(getattr(chunk, name.lower()), values)
    np.testing.assert_array_equal(chunk.velocity.km_s[:, 1], written["VELOCITY"].columns["VY"])
    summary = samples.check(clean)[1]
    assert (summary.samples, summary.rings) == (200, 8)
    assert (summary.start, summary.stop) == (chunk.time[0], chunk.time[-1])


@pytest.mark.parametrize("variation", rewrite.VARIATIONS)
def test_variations_give_the_clean_samples(variation, clean, tmp_path, monkeypatch):
    expected = usable_samples(clean, NAMES[0])
    settings = rewrite.VARIATIONS[variation](tmp_path / "clean", tmp_path / "copy")
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 77)
    assert_same_samples(usable_samples(settings, NAMES[0]), expected)
    files = TimelineFiles(**settings)
    assert TimelineFiles(**files.model_dump(mode="json")) == files


@pytest.mark.data
@pytest.mark.parametrize("variation", ["planck", "custom_fits", "letter_case"])
def test_variations_of_the_reference_year(variation, reference_data, tmp_path):
    year = reference_data / "year"
    settings = rewrite.VARIATIONS[variation](year, tmp_path)
    expected = usable_samples({"files": str(year / "*.fits")}, "143-3a")
    assert_same_samples(usable_samples(settings, "143-3a"), expected)


def test_the_detector_angle_is_added_only_where_psi_lacks_it(clean, tmp_path):
    settings = rewrite.planck(tmp_path / "clean", tmp_path, angles_deg=dict.fromkeys(NAMES, 40.0))
    expected = usable_samples(clean, NAMES[0])
    assert_same_samples(usable_samples(settings, NAMES[0], np.radians(40)), expected)
    assert_same_samples(usable_samples(clean, NAMES[0], np.radians(40)), expected)
    with pytest.raises(PolkapixError, match=r"PTG.*143-1a has none: give its angle_deg"):
        samples.check(settings)


def test_shared_flags_reject_by_their_own_bits(clean, tmp_path):
    settings = rewrite.planck(tmp_path / "clean", tmp_path) | {"flag_bits": []}
    assert not chunks(settings)[0].flag.any()
    flag = chunks(settings | {"shared_flag_bits": [4]})[0].flag
    np.testing.assert_array_equal(flag, np.arange(200) % 5 == 0)


def test_fixed_rings_do_not_depend_on_other_files(clean, tmp_path):
    rule = {"ring_duration_s": 1800, "ring_origin_mjd": samples.ORIGIN_MJD}
    (alone,) = chunks({"files": tmp_path / "clean/tod_1.fits"} | rule)
    np.testing.assert_array_equal(alone.ring, np.arange(200, 400) // 30)
    np.testing.assert_array_equal(chunks(clean | rule)[1].ring, alone.ring)


def test_a_ring_table_may_share_boundaries_and_lack_numbers(clean, tmp_path):
    (tmp_path / "rings.csv").write_text("start [s],stop [s]\n180,300\n60,180\n")
    ring = chunks(clean | {"ring_table": tmp_path / "rings.csv"})[0].ring
    assert ring[:8].tolist() == [-1, 0, 0, 1, 1, 1, -1, -1]


def test_the_velocity_follows_the_dipole_setting(tmp_path):
    settings = samples.write_folder(tmp_path, lambda hdus: hdus.pop("VELOCITY"))
    assert chunks(settings | {"dipole": "none"})[1].velocity is None
    assert not usable_samples(settings | {"dipole": "solar"}, "100")["km_s"].any()


def test_the_ephemeris_gives_the_orbit_and_a_warning(clean):
    settings = clean | {"ephemeris": "L2"}
    found, expected = usable_samples(settings, "100"), usable_samples(clean, "100")
    np.testing.assert_allclose(found["km_s"], expected["km_s"], atol=1e-5)
    assert "0.3%" in source_warnings(TimelineFiles(**settings))[0]
    assert source_warnings(TimelineFiles(**clean)) == []


def test_the_pole_in_single_precision_is_in_range(tmp_path):
    settings = samples.write_folder(tmp_path, lambda h: h["100"].columns["THETA"].fill(np.pi))
    assert chunks(settings, "100")[1].theta.max() == np.pi


def test_sources_count_once_and_skip_partial_files(clean, tmp_path):
    folder = tmp_path / "clean"
    (folder / ".partial-1-tod_3.fits").touch()
    (folder / "tod_link.fits").symlink_to(folder / "tod_0.fits")
    files = TimelineFiles(files=[clean["files"], folder / "tod_1.fits"], ring_table="rings.csv")
    assert find_sources(files) == [(str(folder / f"tod_{index}.fits"),) for index in range(3)]
    assert side_files(files) == ["rings.csv"]


def test_finding_sources_imports_nothing_heavy():
    modules = "polkapix.readers.finding, polkapix.formats.text"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"fitsio", "h5py", "numba", "healpy"} & set(loaded)


def random_timeline(size):
    time = 3e8 + np.arange(size)
    signal, theta, phi, psi = np.random.default_rng(0).uniform(0, 3, (4, size))
    return Timeline(time, time // 100, signal, theta, phi, psi, "galactic", signal > 2, unit="V")


def test_written_chunks_come_back_exactly(tmp_path):
    first = random_timeline(1000)
    lines = {"a": first, "b": replace(first, signal=-first.signal)}
    parts = ({name: line[i : i + 300] for name, line in lines.items()} for i in range(0, 1000, 300))
    path, velocity = tmp_path / "run [1]/tod(a).fits", l2_velocity(3e8, 3e8 + 1000)
    write_timelines(path, parts, velocity, samples=1000)
    for name, line in lines.items():
        (chunk,) = chunks({"files": path}, name)
        assert (chunk.frame, chunk.unit) == ("galactic", "V")
        np.testing.assert_array_equal(chunk.velocity.km_s, velocity.km_s)
        for key in ("time", "ring", "signal", "theta", "phi", "psi", "flag"):
            np.testing.assert_array_equal(getattr(chunk, key), getattr(line, key))


def test_too_few_chunks_leave_no_file(tmp_path):
    with pytest.raises(ValueError, match="10 samples, not 11"):
        parts = [{"a": random_timeline(10)}]
        write_timelines(tmp_path / "a.fits", parts, l2_velocity(0, 1), samples=11)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("packed", [False, True])
def test_memory_follows_the_chunk_and_not_the_file(packed, tmp_path, monkeypatch):
    size, path = 300_000, tmp_path / "tod.fits"
    write_timelines(path, [{"a": random_timeline(size)}], l2_velocity(3e8, 3.01e8), samples=size)
    settings = rewrite.gzipped(tmp_path, tmp_path / "gz") if packed else {"files": path}
    files = TimelineFiles(**settings)
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 10_000)
    tracemalloc.start()
    sizes = [len(chunk) for chunk in read.read_timeline(files, find_sources(files)[0], "a")]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sizes == [10_000] * 30
    assert peak < path.stat().st_size / 2
