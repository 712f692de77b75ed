import healpy as hp
import numpy as np
import pytest

from polkapix.config.inputs import MapFile
from polkapix.errors import PolkapixError
from polkapix.formats.healpix_maps import check_map, read_mask, read_sky
from polkapix.units import kelvin_per_unit
from tests.formats.rewrite import Hdu, save

SKY = np.random.default_rng(0).normal(size=(3, 12 * 16**2)).astype(np.float32).astype(float)
SEEN = np.arange(SKY.shape[1]) % 7 > 0
HOLED = np.where(SEEN, SKY, hp.UNSEEN)
STOKES = ["I_STOKES", "Q_STOKES", "U_STOKES"]


def written(folder, values=SKY, name="map.fits", **options):
    defaults = {"nest": True, "coord": "G", "column_units": "K_CMB", "dtype": np.float32}
    hp.write_map(folder / name, values, **defaults | options)
    return folder / name


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (SKY, {}),
        (hp.reorder(SKY, n2r=True), {"nest": False}),
        (SKY, {"fits_IDL": False, "dtype": np.float64}),
        (SKY, {"name": "map[1].fits.gz"}),
        (SKY * 1e6, {"column_units": "uK", "dtype": np.float64}),
        (SKY * 1e3, {"column_units": ["mK,thermodynamic", "", ""], "dtype": np.float64}),
        (SKY * [[1], [1], [-1]], {"extra_header": [("POLCCONV", "IAU")]}),
        (SKY, {"coord": "galactic", "column_names": ["i", "q", "u"]}),
        (SKY, {"column_names": ["TEMPERATURE", "POL_Q", "POL_U"]}),
        (SKY, {"column_names": ["MAP_I", "MAP_Q", "MAP_U"]}),
        (SKY[[0, 2, 1]], {"column_names": ["T", "U_STOKES", "Q_STOKES"]}),
        ([*SKY, SEEN], {"column_names": [*STOKES, "HITS"], "column_units": ["K"] * 3 + [""]}),
    ],
)
def test_every_form_gives_the_same_sky(values, options, tmp_path):
    sky = read_sky(MapFile(file=written(tmp_path, values, **options)))
    assert (sky.nside, sky.frame) == (16, "galactic")
    np.testing.assert_allclose(sky.values, SKY, rtol=1e-14)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (HOLED, {}),
        (np.where(SEEN, SKY, np.nan), {}),
        (hp.reorder(HOLED, n2r=True), {"nest": False, "partial": True}),
    ],
)
def test_unseen_pixels_are_nan(values, options, tmp_path):
    sky = read_sky(MapFile(file=written(tmp_path, values, **options)))
    np.testing.assert_array_equal(sky.values, np.where(SEEN, SKY, np.nan))


def test_an_intensity_map_has_no_polarization(tmp_path):
    path = written(tmp_path, SKY[0], coord=None, column_units=None)
    sky = read_sky(MapFile(file=path, unit="mK", frame="C"))
    assert sky.frame == "equatorial"
    np.testing.assert_array_equal(sky.values, SKY * [[1e-3], [0], [0]])


def test_a_mask_keeps_its_fractions(tmp_path):
    weights = np.abs(np.sin(SKY[0]))
    values = [np.ones(SEEN.size), np.where(SEEN, weights, hp.UNSEEN)]
    path = written(tmp_path, values, column_names=["GAL099", "GAL080"], dtype=np.float64)
    np.testing.assert_array_equal(
        read_mask(MapFile(file=path, column="gal080")).values, weights * SEEN
    )
    with pytest.raises(PolkapixError, match="GAL099, GAL080: choose the mask with column"):
        check_map(MapFile(file=path), is_mask=True)


def test_a_sky_is_not_a_mask(tmp_path):
    with pytest.raises(PolkapixError, match="a mask runs from 0"):
        read_mask(MapFile(file=written(tmp_path)))


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({"column_units": None}, {}, "does not state its unit: give unit"),
        ({"column_units": "MJy/sr"}, {"unit": "K"}, "not a CMB temperature"),
        ({}, {"unit": "mK"}, "is in K_CMB, but unit says mK"),
        ({"coord": None}, {}, "give frame"),
        ({}, {"frame": "ecliptic"}, "is galactic, but frame says ecliptic"),
        ({}, {"ordering": "ring"}, "is nested, but ordering says ring"),
        ({"extra_header": [("ORDERING", "")]}, {}, "give ordering"),
        ({"extra_header": [("POLCCONV", "IAU")]}, {"convention": "cosmo"}, "convention says"),
        ({"extra_header": [("NSIDE", 32)]}, {}, "holds 3072 pixels, but nside 32"),
        ({"extra_header": [("NSIDE", 16384)]}, {}, "power of 2 from 1 to 8192"),
        ({"column_names": ["A", "B", "C"]}, {}, "cannot tell I, Q and U among A, B, C"),
        ({"column_names": ["TEMPERATURE", "POL1", "POL2"]}, {}, "cannot tell I, Q and U"),
        ({"column_names": ["TEMPERATURE", "DUST_Q", "DUST_U"]}, {}, "cannot tell I, Q and U"),
        ({"column_units": "uK_RJ"}, {}, "give its frequency_ghz"),
        ({}, {"unit": "K_RJ", "frequency_ghz": 30}, "is in K_CMB, but unit says K_RJ"),
        (
            {"column_units": "uK_RJ", "extra_header": [("FREQ", 353)]},
            {"frequency_ghz": 143},
            "frequency is 353 GHz, but frequency_ghz says 143",
        ),
        ({}, {"column": "X"}, "no column X"),
    ],
)
def test_an_ambiguous_map_is_refused(options, settings, message, tmp_path):
    with pytest.raises(PolkapixError, match=rf"map\.fits.*{message}"):
        check_map(MapFile(file=written(tmp_path, **options), **settings), is_mask=False)


@pytest.mark.parametrize(
    ("spellings", "kelvin"),
    [
        (["K", "K_CMB", "Kcmb", "kelvin", "K (CMB)", "K_{CMB}"], 1.0),
        (["mK", "mK_CMB", "mK,thermodynamic", "millikelvin"], 1e-3),
        (["uK", "µK", "μK_CMB", "muK", "microK", r"$\mu$K"], 1e-6),
        (["", "unknown", "K_RJ", "uK_RJ", "MJy/sr", "K^2", "V", "mK, antenna"], None),
    ],
)
def test_temperature_units(spellings, kelvin):
    assert {kelvin_per_unit(unit) for unit in spellings} == {kelvin}


@pytest.mark.data
def test_wmap_files_agree_with_healpy(reference_data):
    (path,) = (reference_data / "maps").glob("*_masked.fits")
    expected = hp.read_map(path, field=None, nest=True, dtype=np.float64)
    expected[hp.mask_bad(expected)] = np.nan
    sky = read_sky(MapFile(file=path, unit="mK", frame="galactic"))
    assert np.isnan(expected).any()
    np.testing.assert_allclose(sky.values, expected * 1e-3)
    (path,) = (reference_data / "maps").glob("*analysis_mask*")
    mask = read_mask(MapFile(file=path, frame="galactic"))
    np.testing.assert_array_equal(mask.values, hp.read_map(path, nest=True))


HEALPIX = {"NSIDE": 16, "ORDERING": "NESTED", "COORDSYS": "G"}


@pytest.mark.parametrize("column", [None, "SIGNAL"])
@pytest.mark.parametrize(
    "order",
    [{"1": 0, "2": 1, "3": 2}, {"TEMPERATURE": 0, "U_POLARISATION": 2, "Q_POLARISATION": 1}],
)
def test_the_cut_sky_layout(order, column, tmp_path):
    hdus = {}
    for name, stokes in order.items():
        pixels = np.random.default_rng(stokes).permutation(np.flatnonzero(SEEN))
        columns = {
            "PIXEL": pixels,
            "SIGNAL": SKY[stokes, pixels],
            "N_OBS": pixels,
            "SERROR": pixels,
        }
        hdus[name] = Hdu(columns, {"SIGNAL": "K"}, HEALPIX | {"POLCCONV": "IAU"})
    save(tmp_path / "cut.fits", hdus)
    sky = read_sky(MapFile(file=tmp_path / "cut.fits", column=column))
    np.testing.assert_array_equal(sky.values, np.where(SEEN, SKY * [[1], [1], [-1]], np.nan))


@pytest.mark.parametrize("column", [None, STOKES])
def test_stokes_in_extensions_of_their_own(column, tmp_path):
    hdus = {name: Hdu({name: SKY[i]}, {name: "K"}, HEALPIX) for i, name in enumerate(STOKES)}
    save(tmp_path / "map.fits", hdus)
    sky = read_sky(MapFile(file=tmp_path / "map.fits", column=column))
    np.testing.assert_array_equal(sky.values, SKY)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"column_units": "uK_RJ", "extra_header": [("FREQ", 353.0)]}, {}),
        ({"column_units": "uK_RJ", "extra_header": [("REF_FREQ", "353 GHz")]}, {}),
        ({"column_units": "uK, antenna"}, {"frequency_ghz": 353}),
        ({"column_units": "uK"}, {"unit": "µK_RJ", "frequency_ghz": 353}),
    ],
)
def test_antenna_temperature_is_converted(options, settings, tmp_path):
    def planck(kelvin):
        return 1 / np.expm1(6.62607015e-34 * 353e9 / 1.380649e-23 / kelvin)

    antenna_per_cmb = 6.62607015e-34 * 353e9 / 1.380649e-23 * (planck(2.72549) - planck(2.72547))
    sky = read_sky(MapFile(file=written(tmp_path, **options), **settings))
    np.testing.assert_allclose(sky.values, 1e-6 * SKY / (antenna_per_cmb / 2e-5), rtol=1e-8)


@pytest.mark.parametrize(
    ("unit", "scale"), [(None, 1), ("MJy/sr", 1), ("K km/s", 1), ("uK_RJ", 1), ("mK", 1e-3)]
)
def test_a_template_may_have_any_unit(unit, scale, tmp_path):
    path = written(tmp_path, SKY[0], column_units=unit, coord="E")
    sky = read_sky(MapFile(file=path), any_unit=True)
    assert (sky.in_kelvin, sky.polarized, sky.frame) == (unit == "mK", False, "ecliptic")
    np.testing.assert_array_equal(sky.values, SKY * [[scale], [0], [0]])


@pytest.mark.data
def test_pysms_dust_states_its_own_frequency(reference_data):
    path = reference_data / "maps" / "pysm_dust_353.fits"
    expected = hp.read_map(path, field=None, nest=True, dtype=np.float64)
    np.testing.assert_allclose(read_sky(MapFile(file=path)).values, 12.905e-6 * expected, rtol=1e-3)
