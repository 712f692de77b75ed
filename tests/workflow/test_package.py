"""The demo from an installed package. These tests fetch its dependencies from the package index."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.workflow.project import ROOT

pytestmark = pytest.mark.slow


def python_of(version):
    installed = (
        Path(os.environ.get("PYENV_ROOT", "~/.pyenv"))
        .expanduser()
        .glob(f"versions/{version}.*/bin/python")
    )
    for candidate in filter(None, [shutil.which(f"python{version}"), *installed]):
        if subprocess.run([candidate, "-c", ""], capture_output=True).returncode == 0:
            return candidate
    pytest.skip(f"Python {version} is not installed")


def uv(*words):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *words], check=True)


@pytest.mark.parametrize(("version", "source"), [("3.13", "wheel"), ("3.11", "git")])
def test_the_demo_from_a_clean_install(tmp_path, version, source):
    environment, folder = tmp_path / "the env", tmp_path / "my first run"
    package = f"polkapix @ git+{ROOT.as_uri()}"
    if source == "wheel":
        uv("build", "--wheel", "--out-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    uv("venv", "--python", python_of(version), environment)
    constraints = (ROOT / "constraints.txt").as_uri()
    uv("pip", "install", "--python", environment, "--constraint", constraints, package)
    (own,) = environment.glob("lib/*/site-packages/polkapix")
    subprocess.run([environment / "bin" / "python", "-m", "compileall", "-q", own], check=True)
    installed = {
        path: path.stat().st_mtime_ns
        for path in environment.glob("lib/*/site-packages/polkapix/**/*")
    }

    folder.mkdir()
    for command in ("init", "run"):
        subprocess.run([environment / "bin" / "polkapix", command], cwd=folder, check=True)
    with (folder / "results" / "demo" / "gains.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4
    assert all(
        abs(float(row["gain"]) - 1) < 4 * float(row["error_correlated"]) < 1e-3 for row in rows
    )
    # Nothing is written inside the package, so it can be read-only.
    assert installed == {
        path: path.stat().st_mtime_ns
        for path in environment.glob("lib/*/site-packages/polkapix/**/*")
    }
