"""What a whole run says of its maps, and that the presets give it nothing to say."""

import fitsio
import numpy as np
import pytest

import polkapix
from polkapix.loading.configuration import merged, read_yaml
from tests.flight_year import script, with_warnings
from tests.in_process import run_here
from tests.numerics.missions import Mission
from tests.numerics.test_precession import LITEBIRD
from tests.workflow.project import ROOT, SMALL


def run(folder, config=SMALL, **changes):
    return run_here(merged(config, changes) | {"output": str(folder)})


def test_a_lone_detector_is_told_how_much_is_unsolved(tmp_path):
    alone = {"detectors": [{"name": "143-1a", "gain": 1}], "rings": {"nside": 16}}
    alone["simulation"] = {"scan": {"ring_step": 100, "sample_rate_hz": 1.0103}}
    config = merged(SMALL, alone) | {"calibration": {"method": "none"}}
    (said,) = run(tmp_path, config)
    sky = fitsio.read(str(tmp_path / "map.fits"), ext=1)
    share = np.mean(sky["I_STOKES"][sky["HITS"] > 0] < -1e30)
    assert share > 0.8 and said.startswith(f"{share:.0%} of") and "maps.polarization: false" in said
    assert run(tmp_path, config, maps={"polarization": False}) == []


def test_python_warns_of_unsolved_sky_too():
    rings = Mission.of(16).rings([1] * 4)[:1]
    solution, _ = with_warnings(polkapix.destripe, rings, polarization_nside=None)
    with pytest.warns(UserWarning, match="unsolved.* set polarization=False"):
        polkapix.project(rings, solution)


def test_a_null_map_is_the_same_if_the_solar_dipole_is_kept(tmp_path):
    nulls, parts = [], []
    for dipole in ("keep", "remove"):
        assert run(tmp_path, maps={"solar_dipole": dipole, "splits": ["odd_even"]}) == []
        nulls.append(fitsio.read(str(tmp_path / "splits/odd_even_null.fits"), ext=1, header=True))
        parts.append(fitsio.read(str(tmp_path / "splits/odd_even_odd.fits"), ext=1)["I_STOKES"])
    assert np.array_equal(nulls[0][0], nulls[1][0])
    assert [nulls[0][1][f"CHI2_{s}"] for s in "IQU"] == pytest.approx([1, 1, 1], abs=0.25)
    assert np.ptp(parts[0] - parts[1]) == pytest.approx(2 * 3.36e-3, rel=0.02)


def test_a_null_map_that_lacks_the_large_scales_says_so(tmp_path):
    noise = {"alpha": 1.5, "f_knee": 0.05}
    scan = LITEBIRD | {"ring_step": 100, "sample_rate_hz": 0.5103}
    splits = ["odd_even", {"kind": "odd_even", "name": "apart", "offsets": "own"}]
    settings = {"destriping": {"baseline_s": 8, "noise": noise}, "maps": {"splits": splits}}
    (said,) = run(tmp_path, simulation={"scan": scan, "noise": noise}, **settings)
    assert "parts of odd_even share" in said and "low multipoles" in said and "offsets: own" in said
    shared, own = (
        np.genfromtxt(tmp_path / f"splits/{name}_null_spectra.csv", delimiter=",", names=True)["TT"]
        for name in ("odd_even", "apart")
    )
    assert shared[2:8].mean() < own[2:8].mean() / 10


@pytest.mark.data
@pytest.mark.slow
@pytest.mark.parametrize("fault", ["doubled", "reversed"])
def test_a_misstated_plate_is_the_only_warning(reference_data, tmp_path, fault):
    script(reference_data, "flight"), script(reference_data, "focal_plane")
    rough = script(reference_data, "rough_scans")
    columns, truth = rough.simulate()
    rough.MISHAPS[f"{fault}_plate"](columns, truth)
    rough.flight.write(tmp_path, columns, truth)
    files = {"files": str(tmp_path / "tod_*.fits")}
    (said,) = run(tmp_path / "out", rough.configuration(truth), timelines=files)
    assert f"plate's angle looks {fault}," in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset", ["tiny", "config", "litebird", pytest.param("flight", marks=pytest.mark.thorough)]
)
def test_a_preset_does_not_warn(tmp_path, preset):
    assert run(tmp_path, read_yaml(ROOT / "config" / f"{preset}.yaml")) == []
