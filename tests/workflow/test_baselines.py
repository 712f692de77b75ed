"""Short baselines through the workflow, from litebird_sim's files and with no ring numbers."""

import shutil

import fitsio
import h5py
import numpy as np
import pytest

from polkapix.loading.configuration import read_yaml
from tests.workflow.project import ROOT, Project

NOISE = {"alpha": 1, "f_knee": 2e-5, "f_min": 1e-7}


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "tests" / "formats" / "data" / "litebird", tmp_path, dirs_exist_ok=True)
    truth, config = np.load(tmp_path / "truth.npz"), read_yaml(tmp_path / "config.yaml")
    del config["timelines"]["ring_duration_s"], config["timelines"]["ring_origin_mjd"]
    # The sample's offsets jump at midnight, and a stretch ends at noon.
    for path in tmp_path.glob("litebird_tod*.h5"):
        with h5py.File(path, "r+") as file:
            file["tod"].attrs["start_time"] = str(float(file["tod"].attrs["start_time"]) + 0.5)
    orbit = np.loadtxt(tmp_path / "velocity.csv", delimiter=",", skiprows=1)
    orbit[:, 0] += 0.5
    np.savetxt(tmp_path / "velocity.csv", orbit, delimiter=",", header="TIME,VX,VY,VZ", comments="")
    rows = zip(*(truth[key].tolist() for key in ("names", "efficiency", "sigma")), strict=True)
    detectors = [dict(zip(("name", "efficiency", "sigma"), row, strict=True)) for row in rows]
    stages = {"rings": {"nside": 8}, "destriping": {"baseline_s": 7200, "noise": NOISE}}
    return Project(tmp_path, config, output="out", detectors=detectors, **stages)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"destriping": {"baseline_s": None}}, "or destriping.baseline_s"),
        ({"destriping": {"baseline_s": 0.1}}, "more than the limit of 2e+08"),
        ({"templates": ["lag"]}, "does not go with baseline_s"),
    ],
)
def test_refusals_come_at_once(project, changes, words):
    outcome = project.configure(**changes).here("check")
    assert outcome.code
    assert words in outcome.text


@pytest.mark.slow
def test_gains_sky_halves_and_monte_carlo(project):
    project.configure(
        calibration={"tolerance": 1e-5},
        maps={"splits": [{"kind": "half_ring", "offsets": "own", "polarization": False}]},
        monte_carlo={"realizations": 6, "noise": NOISE, "spectra": False},
    ).run()
    truth = np.load(project.folder / "truth.npz")
    gains, errors = (project.column("gains.csv", name) for name in ("gain", "error"))
    assert (np.abs(gains - truth["gains"]) < 4 * errors).all()
    iqu, table = project.map()
    miss = iqu - truth["sky"]
    miss[0] -= miss[0].mean()
    leak = (3.4e-3 * np.abs(gains / truth["gains"] - 1).max()) ** 2
    assert np.mean(miss**2 / ([table[f"{s}{s}_COV"] for s in "IQU"] + leak)) < 1.2
    assert len(fitsio.read(str(project.out / "offsets.fits"), ext=1)) <= 4 * 365
    halves = [project.map(f"splits/half_ring_{k}.fits")[1]["HITS"].sum() for k in (1, 2)]
    assert sum(halves) == table["HITS"].sum()
    assert halves[0] == pytest.approx(halves[1], rel=0.1)
    drawn, error, true = (
        project.column("monte_carlo/gains.csv", name) for name in ("gain", "error", "true_gain")
    )
    assert 0.4 < np.sqrt(np.mean(((drawn - true) / error) ** 2)) < 1.8
