"""What flight data bring: dates in headers, rings from flags, gaps, and further columns."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.readers import read, ring_flags
from polkapix.readers.finding import find_sources
from polkapix.readers.native import write_timelines
from tests.formats import rewrite, samples
from tests.formats.rewrite import Hdu, save
from tests.formats.samples import NAMES, assert_same_samples, check, usable_samples


def chunks(settings, name=NAMES[0], columns=()):
    files = TimelineFiles(**settings)
    sources = find_sources(files)
    return [c for source in sources for c in read.read_timeline(files, source, name, None, columns)]


def warnings_of(summaries):
    return [warning for summary in summaries for warning in summary.warnings]


def dated(**cards):
    def change(hdus):
        del hdus["TIME"].header["MJDREF"]
        for name in ("TIME", "VELOCITY"):
            hdus[name].header.update(cards)

    return change


@pytest.mark.parametrize(
    ("cards", "extra"),
    [
        ({"TIMEZERO": "2009-08-13z00:00"}, {}),
        ({"TIMEZERO": "2009-08-13T00:00:00.000Z"}, {"time_origin_mjd": 55056}),
        ({"TIMEZERO": "2009-08-13", "MJDREF": 55056.0}, {}),
        ({"DATEREF": "2009-08-12T12:00:00", "TIMEZERO": 43200}, {}),
        ({"MJDREF": 55055.0, "TIMEZERO": "86400"}, {}),
        ({"TIMEZERO": "launch + 91 d"}, {"time_origin_mjd": 55056}),
        ({"TIMEZERO": "1958-01-01z00:00", "MJDREF": 55056.0}, {"time_origin_mjd": 55056}),
    ],
)
def test_every_statement_of_the_time_origin(cards, extra, tmp_path):
    expected = usable_samples(samples.write_folder(tmp_path / "clean"), NAMES[0])
    settings = samples.write_folder(tmp_path, dated(**cards)) | extra
    assert_same_samples(usable_samples(settings, NAMES[0]), expected)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"TIMEZERO": "2009-13-08"}, "neither a number nor a date"),
        ({"TIMEZERO": "1958-01-01z00:00", "MJDREF": 55056.0}, "two time origins.*36204"),
    ],
)
def test_a_doubtful_time_origin(cards, message, tmp_path):
    with pytest.raises(PolkapixError, match=rf"tod_1\.fits.*{message}.*timelines\.time_origin_mjd"):
        check(samples.write_folder(tmp_path, dated(**cards)))


@pytest.mark.parametrize(
    ("comment", "time", "extra"),
    [
        ("# In ecliptic axes. TIME in MJD (TAI).", "TIME", {}),
        ("# In ecliptic axes.", "TIME (MJD)", {}),
        ("", "MJD", {"frame": "E", "columns": ["MJD", "VX", "VY", "VZ"]}),
        ("# In galactic axes. TIME in MJD.", "TIME", None),
        ("# Not equatorial, but in ecliptic axes. TIME in MJD.", "TIME", None),
    ],
)
def test_a_velocity_table_that_describes_itself(comment, time, extra, tmp_path):
    settings, path = samples.write_folder(tmp_path), tmp_path / "orbit.csv"
    own = [samples.tables(index)["VELOCITY"].columns.values() for index in range(3)]
    rows = np.unique(np.vstack([np.column_stack(list(each)) for each in own]), axis=0)
    rows[:, 0] = samples.ORIGIN_MJD + rows[:, 0] / 86400
    np.savetxt(path, rows, delimiter=",", header=f"{comment}\n{time},VX,VY,VZ", comments="")
    with_table = settings | {"velocity_table": {"file": path} | (extra or {})}
    if extra is None:
        with pytest.raises(PolkapixError, match=r"give timelines\.velocity_table\.frame"):
            check(with_table)
    else:
        assert_same_samples(*(usable_samples(each, NAMES[0]) for each in (with_table, settings)))


def flagged_files(folder, time, flag, cuts):
    for index, rows in enumerate(np.split(np.arange(time.size), cuts)):
        angles = dict.fromkeys(("SIGNAL", "THETA", "PHI", "PSI"), np.ones(rows.size))
        clock = Hdu({"TIME": time[rows], "SHARED": flag[rows].astype(np.uint8)})
        save(folder / f"tod_{index}.fits", {"TIME": clock, NAMES[0]: Hdu(angles)})
    return {
        "format": "fits",
        "files": str(folder / "tod_*.fits"),
        "columns": {"shared_flag": "SHARED"},
        "ring_flag_bits": [1],
        "shared_flag_bits": [],
        "time_unit": "s",
        "time_origin_mjd": 55056,
        "angle_unit": "rad",
        "frame": "E",
        "convention": "cosmo",
        "psi_includes_angle": True,
        "dipole": "none",
    }


def ring_numbers(settings):
    return np.concatenate([chunk.ring for chunk in chunks(settings)])


@given(
    runs=st.lists(st.tuples(st.integers(8, 30), st.integers(1, 5)), min_size=9, max_size=12),
    cuts=st.tuples(st.integers(1, 20), st.integers(31, 50)),
    step=st.sampled_from([0.15, 0.25, 1.0, 60.0]),
    chunk=st.integers(5, 200),
)
def test_rings_between_flags_survive_files_and_chunks(runs, cuts, step, chunk):
    lengths = np.ravel(runs)
    stretch = np.repeat(np.arange(lengths.size), lengths)
    flag = 2 * (stretch % 2) + (np.arange(stretch.size) % 3 == 0)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(read, "CHUNK_SAMPLES", chunk)
        patch.setattr(ring_flags, "_SCANNED_AT_ONCE", chunk + 1)
        time = step * np.arange(flag.size)
        # The first file ends in the second ring or later, so that no ring fills a file.
        settings = flagged_files(Path(folder), time, flag, sum(runs[0]) + np.cumsum(cuts)[:2])
        assert warnings_of(check(settings, NAMES[:1])) == []
        ring, last = ring_numbers(settings), chunks(settings)[-1].ring
        alone = ring_numbers(settings | {"files": f"{folder}/tod_2.fits"})
    np.testing.assert_array_equal(ring < 0, stretch % 2)
    np.testing.assert_array_equal(
        np.unique(ring[ring >= 0], return_inverse=True)[1], stretch[ring >= 0] // 2
    )
    np.testing.assert_array_equal(alone, ring[-alone.size :])
    assert last.size <= chunk


def test_a_long_gap_ends_a_ring_and_a_flicker_makes_none(tmp_path):
    row = np.arange(400)
    flag = 2 * np.isin(row, [300, 303])
    ring = ring_numbers(flagged_files(tmp_path, 0.1 * row + 600 * (row >= 100), flag, []))
    assert np.unique(ring, return_counts=True)[1].tolist() == [4, 100, 200, 96]


def test_a_bit_that_marks_no_repointing(tmp_path):
    settings = flagged_files(tmp_path, np.arange(90.0), np.ones(90), [40])
    (warning,) = warnings_of(check(settings, NAMES[:1]))
    assert "no sample has a flag of timelines.ring_flag_bits" in warning
    with pytest.raises(PolkapixError, match=r"no sample lies in a ring.*ring_flag_bits"):
        check(settings | {"ring_flag_bits": [0]}, NAMES[:1])


@pytest.mark.parametrize("layout", ["gzip", "planck", "custom_fits"])
def test_a_detector_that_one_file_lacks_is_a_gap(layout, tmp_path):
    whole = usable_samples(samples.write_folder(tmp_path / "clean"), "100")
    samples.write_folder(tmp_path / "gap", lambda hdus: hdus.pop("100"))
    settings = rewrite.VARIATIONS[layout](tmp_path / "gap", tmp_path / "copy")
    summaries = check(settings)
    assert [len(summary.warnings) for summary in summaries] == [0, 1, 0]
    assert f"{summaries[1].source[0]}: detector 100 is missing" in summaries[1].warnings[0]
    kept = (whole["time"] < summaries[1].start - 1) | (whole["time"] > summaries[1].stop + 1)
    np.testing.assert_array_equal(usable_samples(settings, "100")["signal"], whole["signal"][kept])
    with pytest.raises(PolkapixError, match=r"no (detector |column tod_)x \(present: .*143-1a"):
        check(settings, [*NAMES, "x"])


def with_columns(folder, unit="uK_CMB"):
    for index in range(3):
        hdus = samples.tables(index)
        hdus["TIME"].columns["PLATE"] = hdus["TIME"].columns["RING"]
        hdus["TIME"].units["PLATE"] = "V"
        for name in NAMES:
            own = hdus[name]
            own.columns["FSL"] = own.columns[f"ZODI_{name}"] = own.columns["SIGNAL"]
            own.units["FSL"] = unit if index == 1 else "uK"
        save(folder / f"tod_{index}.fits", hdus)
    return {"files": str(folder / "tod_*.fits")}


def test_further_columns_are_read_under_their_names(tmp_path, monkeypatch):
    monkeypatch.setattr(read, "CHUNK_SAMPLES", 77)
    settings, names = with_columns(tmp_path), ("fsl", "ZODI_{detector}", "PLATE")
    assert not warnings_of(read.check_sources(TimelineFiles(**settings), {"100": None}, names))
    for chunk in chunks(settings, "100", names):
        assert tuple(chunk.columns) == names
        np.testing.assert_allclose(chunk.columns["fsl"], 1e-6 * chunk.signal, rtol=1e-15)
        np.testing.assert_array_equal(chunk.columns["ZODI_{detector}"], chunk.signal)
        np.testing.assert_array_equal(chunk.columns["PLATE"], chunk.ring)
    line, copy = chunks(settings, "100", ["FSL"])[0], tmp_path / "copy.fits"
    write_timelines(copy, [{"100": line}], line.velocity, samples=len(line))
    (again,) = chunks({"files": copy}, "100", ["FSL"])
    np.testing.assert_array_equal(again.columns["FSL"], line.columns["FSL"])


@pytest.mark.parametrize(
    ("name", "unit", "message"),
    [
        ("SIDELOBES", "uK", r"no column SIDELOBES \(present: .*FSL.*PLATE"),
        ("FSL", "uK_RJ", "FSL is in uK_RJ, an antenna temperature"),
        ("FSL", "V", "column FSL of 100 is in 'V', but in"),
    ],
)
def test_a_further_column_that_cannot_be_used(name, unit, message, tmp_path):
    with pytest.raises(PolkapixError, match=rf"tod_\d\.fits.*{message}"):
        read.check_sources(TimelineFiles(**with_columns(tmp_path, unit)), {"100": None}, [name])


@pytest.mark.parametrize("stated", ["030", 30.0, "30 GHz", 3e10])
def test_a_frequency_keyword_is_compared_with_the_configuration(stated, tmp_path):
    settings = samples.write_folder(tmp_path, lambda hdus: hdus["100"].header.update(FREQ=stated))

    def found(frequency, **extra):
        detector = {"name": "100", "efficiency": 0, "frequency_ghz": frequency}
        return samples.file_warnings(settings | extra, [detector], calibration={"method": "none"})

    assert found(28.4) == found(None, dipole="none") == []
    assert "give frequency_ghz: 30," in found(None)[0]
    assert "stated as 30 GHz, but its frequency_ghz is 44" in found(44)[0]
