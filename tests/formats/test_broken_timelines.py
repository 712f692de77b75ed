import gzip

import numpy as np
import pytest

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from tests.formats import rewrite, samples
from tests.formats.rewrite import ANGLES, COMPONENTS
from tests.formats.samples import check


def column(hdu, name, change):
    return lambda hdus: hdus[hdu].columns.update({name: change(hdus[hdu].columns[name])})


def keyword(hdu, **cards):
    return lambda hdus: hdus[hdu].header.update(cards)


def misnamed_flags(hdus):
    hdus["100"].columns["FLAGS"] = hdus["100"].columns.pop("FLAG")


BROKEN_FILES = {
    "no HDU TIME": lambda h: h.pop("TIME"),
    "no column PSI": lambda h: h["100"].columns.pop("PSI"),
    r"no column FLAG \(present.*FLAGS": misnamed_flags,
    "no column RING.*ring_table or ring_duration_s": lambda h: h["TIME"].columns.pop("RING"),
    "no HDU VELOCITY.*ephemeris": lambda h: h.pop("VELOCITY"),
    "frame.*give timelines.frame": lambda h: h["100"].header.pop("COORDSYS"),
    "frame.*give timelines.velocity_frame": lambda h: h["VELOCITY"].header.pop("COORDSYS"),
    "MJDREF.*give timelines.time_origin_mjd": lambda h: h["TIME"].header.pop("MJDREF"),
    "unknown frame 'AZEL'": keyword("100", COORDSYS="AZEL"),
    "must be COSMO or IAU": keyword("100", POLCCONV="OTHER"),
    "times are UTC, but.*TT": keyword("TIME", TIMESYS="UTC"),
    "format version 2.*upgrade": keyword("TIME", PKPXFMT=2),
    "overlap in time": keyword("TIME", MJDREF=samples.ORIGIN_MJD - 0.01),
    "times repeat or go back": column("TIME", "TIME", lambda t: t // 120 * 120),
    "time in row 1 is not a number": column("TIME", "TIME", lambda t: t * np.nan),
    "number the rings in time order": column("TIME", "RING", lambda ring: ring - 12),
    "RING must hold whole numbers": column("TIME", "RING", lambda ring: ring + 0.5),
    "has 100 rows, but.*200": lambda h: h["100"].take(slice(100)),
    "θ of 100 reaches.*degrees": lambda h: h["100"].convert(ANGLES, 180 / np.pi, ""),
    "θ of 100 reaches -.*colatitude": column("100", "THETA", lambda theta: np.pi / 2 - theta),
    "unknown unit 'arcmin'": lambda h: h["100"].units.update(PSI="arcmin"),
    "PSI: does not state its unit": lambda h: h["100"].units.update(PHI="deg", PSI=""),
    "one number a row": column("100", "SIGNAL", lambda s: np.column_stack([s, s])),
    "signal of 100 is in 'mK_CMB'": lambda h: h["100"].units.update(SIGNAL="mK_CMB"),
    "includes the Sun's motion.*subtract_solar_velocity": rewrite.with_solar_velocity,
    r"is it in m/s\?": lambda h: h["VELOCITY"].convert(COMPONENTS, 1e3, ""),
    "reaches only 0.03": lambda h: h["VELOCITY"].convert(COMPONENTS, 1.02, "m/s"),
    "velocity holds NaN": column("VELOCITY", "VX", lambda v: v * np.nan),
    "velocity covers times": lambda h: h["VELOCITY"].take(slice(5)),
}


@pytest.mark.parametrize("message", BROKEN_FILES)
def test_a_broken_file_is_named_with_its_cause(message, tmp_path):
    with pytest.raises(PolkapixError, match=rf"tod_1\.fits.*{message}"):
        check(samples.write_folder(tmp_path, BROKEN_FILES[message]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:1000], "is truncated"),
        (lambda raw: raw[:3000], "is truncated"),
        (lambda raw: raw[:7000], "is truncated"),
        (lambda raw: raw[:-2500], "is truncated"),
        (lambda raw: raw[:-4000], "is truncated"),
        (lambda raw: gzip.compress(raw)[:-500], "is truncated"),
        (lambda raw: b"", "is empty"),
        (lambda raw: b"<html>Not found</html>", "is not a FITS file"),
    ],
)
def test_a_damaged_file_is_named(damage, message, tmp_path):
    settings, path = samples.write_folder(tmp_path), tmp_path / "tod_1.fits"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(PolkapixError, match=rf"tod_1\.fits: {message}"):
        check(settings)


def test_a_copy_of_a_file_overlaps_it(tmp_path):
    settings = samples.write_folder(tmp_path)
    rewrite.save(tmp_path / "tod_copy.fits", samples.tables(2))
    with pytest.raises(PolkapixError, match=r"tod_2\.fits and .*tod_copy\.fits overlap"):
        check(settings)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"files": "nothing*.fits"}, r"timelines.files: no file matches nothing\*"),
        ({"frame": "galactic"}, "is ecliptic, but timelines.frame says galactic"),
        ({"convention": "iau"}, "is cosmo, but timelines.convention says iau"),
        ({"angle_unit": "deg"}, "is rad, but timelines.angle_unit says deg"),
        ({"flag_bits": [16]}, "bits 0 to 7, not 16"),
        ({"ring_duration_s": 1e-3}, "more than the limit"),
        ({"ring_duration_s": 60, "ring_origin_mjd": 60000}, "set timelines.ring_origin_mjd"),
        ({"ring_table": "absent.csv"}, "absent.csv: cannot be read"),
        ({"subtract_solar_velocity": rewrite.SOLAR_VELOCITY}, "once timelines.subtract_solar"),
        ({"format": "toast", "frame": "E", "ring_duration_s": 60}, "is not an HDF5 file"),
        (
            {"format": "fits", "psi_includes_angle": True, "hdus": {"signal": "100"}},
            "every detector would read the same signal",
        ),
    ],
)
def test_settings_that_do_not_fit_the_files(extra, message, tmp_path):
    with pytest.raises(PolkapixError, match=message):
        check(samples.write_folder(tmp_path) | extra)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,stop\n0,100\n50,200", "row 2 overlaps"),
        ("start,stop\n100,0", "row 1 stops before it starts"),
        ("start,stop\n0,", "row 1 has an empty"),
        ("ring,start,stop\n5,0,100\n4,100,200", "row 2 has a lower number"),
        ("start,stop\n1e9,2e9", "no ring lies within the samples"),
        ("start,end\n0,100", "no column STOP.*stop_column"),
        ("start,stop\n", "lists 0 rings"),
    ],
)
def test_a_broken_ring_table(text, message, tmp_path):
    (tmp_path / "rings.csv").write_text(text)
    with pytest.raises(PolkapixError, match=rf"rings\.csv: {message}"):
        check(samples.write_folder(tmp_path) | {"ring_table": tmp_path / "rings.csv"})


def test_a_table_needs_its_own_origin_if_the_files_differ(tmp_path):
    (tmp_path / "rings.csv").write_text("start,stop\n0,100")
    settings = samples.write_folder(tmp_path, keyword("TIME", MJDREF=samples.ORIGIN_MJD + 5))
    with pytest.raises(PolkapixError, match=r"rings\.csv.*its own time_unit and time_origin_mjd"):
        check(settings | {"ring_table": tmp_path / "rings.csv"})


@pytest.mark.parametrize(
    "key", ["time_unit", "time_origin_mjd", "angle_unit", "frame", "convention", "velocity_frame"]
)
def test_nothing_is_assumed_of_a_custom_layout(key, tmp_path):
    samples.write_folder(tmp_path / "clean")
    settings = rewrite.custom_fits(tmp_path / "clean", tmp_path)
    with pytest.raises(PolkapixError, match=rf"tod_0\.fits.*give timelines\.{key}"):
        check(settings | {key: None})


@pytest.fixture
def planck(tmp_path):
    samples.write_folder(tmp_path / "clean")
    return rewrite.planck(tmp_path / "clean", tmp_path)


@pytest.mark.parametrize(
    ("kind", "message"),
    [("PTG", "SCI.*OD0092.*no pointing file"), ("SCI", "PTG.*OD0092.*no signal file")],
)
def test_an_incomplete_planck_pair(kind, message, planck, tmp_path):
    next(tmp_path.glob(f"*{kind}*OD0092.fits")).unlink()
    with pytest.raises(PolkapixError, match=message):
        check(planck)


def test_planck_settings_that_do_not_fit(planck, tmp_path):
    with pytest.raises(PolkapixError, match=r"OD0091.*first OBT.*timelines\.time_unit"):
        check(planck | {"time_unit": "ns"})
    with pytest.raises(PolkapixError, match=r"PTG.*give timelines\.frame"):
        check(planck | {"frame": None})
    with pytest.raises(PolkapixError, match="both of day 91"):
        check(planck | {"files": str(tmp_path / "HFI*")})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pointing_files": "b"}, "pointing_files does not apply to format polkapix"),
        ({"format": "Planck_HFI"}, "needs pointing_files.*psi_includes_angle.*flag_bits"),
        ({"format": "toast"}, "needs frame"),
        ({"format": "litebird", "dipole": "none"}, "no ring numbers: give ring_table or ring_d"),
        ({"format": "litebird", "ring_duration_s": 60}, "no velocity: give velocity_table"),
        ({"ring_duration_s": 60, "ring_table": "r"}, "only one of"),
        ({"ephemeris": "l2", "velocity_table": "v"}, "only one of"),
        ({"ephemeris": "l2", "dipole": "none"}, "uses no velocity"),
        ({"flag_bits": "3"}, "list of bit numbers"),
    ],
)
def test_settings_that_contradict_each_other(settings, message):
    with pytest.raises(ValueError, match=message):
        TimelineFiles(files="a", **settings).require_rings()
