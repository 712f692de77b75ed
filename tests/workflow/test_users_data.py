import shutil

import fitsio
import healpy as hp
import numpy as np
import pytest

from polkapix.formats.text import read_yaml
from tests import year
from tests.formats import rewrite
from tests.workflow.project import ROOT, Project

YEAR = {"output": "out", "rings": {"nside": 32, "frame": "galactic"}}
WMAP = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32{}.fits"
WMAP_MASK = "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"


def assert_expected(project, data, method, precision=3e-6):
    iqu, table = project.map()
    gains, errors = (project.column("gains.csv", name)[:4] for name in ("gain", "error"))
    year.assert_expected(data, method, gains, errors, iqu, table["HITS"], precision)


@pytest.mark.data
@pytest.mark.slow
def test_the_reference_year(reference_data, tmp_path):
    timelines = {"files": str(reference_data / "year" / "tod_*.fits"), "format": "polkapix"}
    project = Project(tmp_path, YEAR, timelines=timelines, detectors=year.detectors(reference_data))
    project.configure(calibration={"method": "per_detector"}).run()
    assert_expected(project, reference_data, "per_detector")
    assert not project.configure().run().jobs["rings"]
    assert_expected(project, reference_data, "joint")

    mask = {"masked_fraction": 0.2, "rank_by": "intensity"}
    campaign = {"realizations": 40}
    detectors = year.detectors(reference_data, levels=False)
    project.configure(detectors=detectors, calibration={"mask": mask}, monte_carlo=campaign).run()
    weight = hp.read_map(project.out / "pixel_gains.fits", field=1, nest=True)
    assert (weight == 0).mean() == pytest.approx(0.2, abs=0.03)
    gain, error, truth = (
        project.column("monte_carlo/gains.csv", name) for name in ("gain", "error", "true_gain")
    )
    assert truth[:4] == pytest.approx(project.column("gains.csv", "gain"), rel=1e-14)
    assert np.sqrt(np.mean(((gain - truth) / error) ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.data
@pytest.mark.slow
@pytest.mark.parametrize("variation", ["planck", "dead_detector"])
def test_the_reference_year_rewritten(reference_data, tmp_path, variation):
    timelines = rewrite.VARIATIONS[variation](reference_data / "year", tmp_path / "data")
    detectors = year.detectors(reference_data, levels=False)
    detectors += [{"name": rewrite.DEAD_DETECTOR, "efficiency": 0}] * (variation == "dead_detector")
    project = Project(tmp_path, YEAR, timelines=timelines, detectors=detectors)
    assert ("dead has no usable sample" in project.run().text) == (variation == "dead_detector")
    assert_expected(project, reference_data, "joint", 1e-5)


@pytest.mark.parametrize("package", ["toast", "litebird"])
@pytest.mark.slow
def test_another_packages_sky_and_gains_come_back(tmp_path, package):
    shutil.copytree(ROOT / "tests" / "formats" / "data" / package, tmp_path, dirs_exist_ok=True)
    truth, config = np.load(tmp_path / "truth.npz"), read_yaml(tmp_path / "config.yaml")
    rows = zip(
        truth["names"].tolist(), truth["efficiency"].tolist(), truth["sigma"].tolist(), strict=True
    )
    detectors = [
        {"name": name, "efficiency": efficiency, "sigma": sigma} for name, efficiency, sigma in rows
    ]
    project = Project(tmp_path, config, output="out", detectors=detectors, rings={"nside": 8})
    project.run()
    gains, errors = (project.column("gains.csv", name) for name in ("gain", "error"))
    assert (np.abs(gains - truth["gains"]) < 4 * errors).all() and errors.max() < 1e-5
    iqu, table = project.map()
    error = iqu - truth["sky"]
    error[0] -= error[0].mean()
    # Gain errors leak the dipole, which the pixel covariance does not count.
    leak = (3.4e-3 * np.abs(gains / truth["gains"] - 1).max()) ** 2
    assert np.mean(error**2 / ([table[f"{s}{s}_COV"] for s in "IQU"] + leak)) < 1.2


@pytest.mark.data
@pytest.mark.slow
def test_the_wmap_map_and_mask(reference_data, tmp_path):
    maps, facts = reference_data / "maps", {"frame": "galactic"}
    simulation = {
        "scan": {"ring_step": 40},
        "noise": {"sigma": 0},
        "sky": {"map": str(maps / WMAP.format(""))},
    }
    mask = {"mask": {"file": str(maps / WMAP_MASK)} | facts}
    project = Project(
        tmp_path, simulation=simulation, rings={"nside": 32}, destriping=mask, calibration=mask
    )
    project.call("run").assert_refused("simulation.sky.map", WMAP.format(""))

    for suffix in ("", "_masked"):
        sky = {"map": {"file": str(maps / WMAP.format(suffix)), "unit": "mK"} | facts}
        project.configure(simulation={"sky": sky, "write_timelines": bool(suffix)}).run()
        given = hp.reorder(
            hp.read_map(maps / WMAP.format(suffix), field=None, dtype=float), r2n=True
        )
        iqu, table = project.map()
        known, solved = (given > -1e20).all(axis=0), iqu[0] > -1e20
        assert not table["HITS"][~known].any() and solved[known].mean() > 0.97
        error = (iqu - 1e-3 * given)[:, solved]
        assert np.abs(error - [[error[0].mean()], [0], [0]]).max() < 1e-8
    kept = hp.read_map(maps / WMAP_MASK, nest=True) > 0.5
    assert not hp.read_map(project.out / "pixel_gains.fits", field=1, nest=True)[~kept].any()
    samples = fitsio.read(str(next(project.out.glob("timelines/*.fits"))), "143-1a")
    assert np.isnan(samples["SIGNAL"]).mean() > 0.1 and np.nanmax(np.abs(samples["SIGNAL"])) < 1
    assert samples["FLAG"][np.isnan(samples["SIGNAL"])].all()
