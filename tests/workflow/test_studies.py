import pytest

from polkapix.formats.text import read_yaml
from polkapix.studies.variations import STUDIES
from tests.workflow.project import ROOT, Project


@pytest.mark.slow
def test_all_studies_at_the_tiny_preset(tmp_path):
    project = Project(tmp_path, read_yaml(ROOT / "config" / "tiny.yaml"))
    project.run("study_scan")
    assert [path.name for path in (project.out / "studies").iterdir()] == ["scan"]
    assert project.run("studies").jobs["study"] == len(STUDIES) - 1
    assert (project.out / "report.html").read_text().count(">Study: ") == 2 * len(STUDIES)
    for name in STUDIES:
        saved = project.out / "studies" / name
        assert any(saved.glob("*.csv")) and any(saved.glob("*.png"))

    bias = {
        (r["case"], r["value"]): abs(float(r["143-1a bias (1e-5)"]))
        for r in project.table("studies/calibration/gain_bias.csv")
    }
    assert bias["dipoles alone", "total"] < 0.01 < bias["dipoles alone", "non_stationary"]
    residual = {
        r["noise"]: float(r["EE ℓ 2–19 (over white noise)"])
        for r in project.table("studies/noise/residual_power.csv")
    }
    assert residual["alpha2_knee0.1"] > 5 * residual["white"]

    assert not project.run().jobs
    project.configure(simulation={"seed": 2}).run()
    assert not (project.out / "studies").exists()
