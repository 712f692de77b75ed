"""The lowest versions that pyproject.toml allows. This fetches them from the package index."""

import json
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.workflow.project import ROOT
from tests.workflow.test_package import python_of, uv

# The tiny preset reads no file of a user's, so it would not import h5py, for one.
IMPORT_ALL = """
import importlib, pkgutil, polkapix
for module in pkgutil.walk_packages(polkapix.__path__, "polkapix."):
    if module.name.rpartition(".")[2] not in ("__main__", "launch"):
        importlib.import_module(module.name)
"""


@pytest.mark.slow
def test_the_lowest_versions_install_together_and_run_the_tiny_preset(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    environment, folder = tmp_path / "env", tmp_path / "run"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    uv("venv", "--python", python_of(project["requires-python"].lstrip(">=")), environment)
    uv("pip", "install", "--python", environment, "--resolution", "lowest-direct", ROOT)

    # The resolver quietly goes higher where two bounds do not fit together.
    listing = [sys.executable, "-m", "uv", "pip", "list", "--format=json", "--python", environment]
    found = {p["name"]: Version(p["version"]) for p in json.loads(subprocess.check_output(listing))}
    bounds = {
        requirement.name: Version(clause.version)
        for requirement in map(Requirement, project["dependencies"])
        for clause in requirement.specifier
        if clause.operator == ">="
    }
    assert len(bounds) == len(project["dependencies"])
    assert {name: found[name] for name in bounds} == bounds

    folder.mkdir()
    subprocess.run([environment / "bin" / "python", "-c", IMPORT_ALL], cwd=folder, check=True)
    for words in (["init", "tiny"], ["run"]):
        subprocess.run([environment / "bin" / "polkapix", *words], cwd=folder, check=True)
    assert (folder / "results" / "tiny" / "report.html").exists()
    gains = (folder / "results" / "tiny" / "gains.csv").read_text().splitlines()
    column = gains[0].split(",").index("gain")
    assert [float(row.split(",")[column]) for row in gains[1:]] == pytest.approx([1] * 4, abs=0.01)
