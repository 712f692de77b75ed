"""The manual's commands, configurations and Python blocks work as they are written."""

import inspect
import re
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import fitsio
import numpy as np
import pytest
import yaml

import polkapix
from polkapix.loading.configuration import parse_config
from polkapix.notebook import Results
from tests.manual import ROOT, blocks, follow
from tests.workflow.conftest import timeline_files  # noqa: F401
from tests.workflow.project import DETECTORS, Project

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
CONFIGURATIONS = [
    pytest.param(text, id=f"{page}-{k}")
    for page in PAGES
    for k, (language, text) in enumerate(blocks(page))
    if language == "yaml"
]
PUBLIC = [getattr(polkapix, name) for name in polkapix.__all__ if name[0] != "_"]


@pytest.mark.parametrize("text", CONFIGURATIONS)
def test_a_configuration_is_valid(text, tmp_path, monkeypatch):
    """A fragment is given the data that it leaves out, and files state the detectors asked for."""

    def in_files(config, wanted):
        names = wanted or ["001_002_030_00A_140_T"]
        return {name.lower(): {"name": name, "efficiency": 1} for name in names}

    monkeypatch.setattr("polkapix.loading.detectors._in_files", in_files)
    given = yaml.safe_load(text)
    if not {"timelines", "simulation"} & set(given):
        files = {"format": "litebird", "files": "a.h5", "ephemeris": "l2", "ring_duration_s": 3600}
        given |= {"timelines": files} if "detectors" in given else {"simulation": {}}
    if "timelines" in given and not {"detectors", "detector_table"} & set(given):
        given["detectors"] = [detector | {"angle_deg": 0} for detector in DETECTORS]
    rimo = np.zeros(4, [("DETECTOR", "S8"), ("EPSILON", "f8"), ("PSI_UV", "f8"), ("PSI_POL", "f8")])
    rimo["DETECTOR"] = [detector["name"] for detector in DETECTORS]
    fitsio.write(str(tmp_path / "HFI_RIMO_R2.00.fits"), rimo)
    with chdir(tmp_path):
        parse_config(given)


@pytest.mark.slow
@pytest.mark.parametrize("text", [t for _, t in blocks("docs/clusters.md") if "output:" in t])
def test_a_whole_channel_fits_nodes_of_256_gb(text, tmp_path):
    config = yaml.safe_load(text)
    outcome = Project(tmp_path, config).here("check")
    assert outcome.code == 0 and config["cluster"]["memory_gb"] <= 256 / 8
    ranks = re.search(r"The run needs (\d+) ranks", outcome.text)[1]
    assert f"| {ranks} |" in (ROOT / "docs/clusters.md").read_text()


@pytest.mark.parametrize("public", [*PUBLIC, Results.map, Results.table], ids=lambda f: f.__name__)
def test_each_argument_is_documented(public):
    heads = re.findall(r"^(\w+(?:, \w+)*): ", inspect.getdoc(public), re.M)
    arguments = () if public is polkapix.PolkapixError else inspect.signature(public).parameters
    assert set(arguments) - {"self"} == set(re.findall(r"\w+", " ".join(heads)))


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: polkapix\.(\w+)[(\n]", (ROOT / "docs/reference.md").read_text())
    assert sorted(listed) == sorted(public.__name__ for public in PUBLIC)


def test_the_readme_lists_every_page_and_its_links_lead_somewhere():
    links = set(re.findall(r"\]\(([^)#:]+)[#)]", (ROOT / "README.md").read_text()))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert set(PAGES) - links == {"README.md", "docs/index.md"}


@pytest.mark.slow
def test_the_readme_and_the_quick_start(tmp_path, timeline_files):  # noqa: F811
    """They share a folder, so that the demo is solved once. Its .venv is this environment."""
    for name in ("polkapix", "workflow", "config", "profiles"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("Snakefile", "Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy2(ROOT / name, tmp_path)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv" / "bin").symlink_to(Path(sys.executable).parent)
    (tmp_path / ".venv" / "installed").touch()
    asked = subprocess.run(["make", "--question", "install"], cwd=tmp_path)
    assert asked.returncode == 0, "make would install into this environment"
    follow("README.md", tmp_path)

    (tmp_path / "config.yaml").unlink()
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "tod_1.fits").symlink_to(timeline_files / "whole.fits")
    assert follow("docs/quick-start.md", tmp_path)["q"].size == 12 * 64**2
    results = polkapix.open_results(tmp_path / "results" / "demo")
    assert "splits/half_ring_null.fits" in results.files
    assert results.config["calibration"]["mask"] is not None


@pytest.mark.slow
def test_the_tutorial_finds_what_it_says(tmp_path):
    found = follow("docs/tutorial.md", tmp_path)
    assert [check.name for check in found["calibrated"].checks if check.failed] == ["lag"]
    mended = found["mended"]
    assert [check.name for check in mended.checks if check.failed] == []
    assert mended.gains.value[:, 0] == pytest.approx([1.05, 0.9, 1, 1], abs=3e-4)
    assert mended.templates["lag"].amplitude[:, 0] == pytest.approx([0, 0, 0.005, 0], abs=5e-4)
    assert found["results"].warnings == ()
    assert {p.name for p in tmp_path.glob("*.png")} == {
        p.name for p in ROOT.glob("docs/figures/tutorial/*")
    }


@pytest.mark.slow
def test_the_page_on_python(tmp_path):
    found = follow("docs/python.md", tmp_path)
    assert found["sky"].solved.mean() > 0.99 and (tmp_path / "map.fits").exists()
