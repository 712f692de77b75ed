import fcntl
import os
import pickle
import shutil

import pytest

from tests.formats.rewrite import load, save
from tests.workflow.project import ROOT, SMALL, Project


def made_once(tmp_path_factory, name, make):
    """`make(folder)`, by whichever of pytest's workers comes first."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    made = folder.with_suffix(".pickle")
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not made.exists():
            made.write_bytes(pickle.dumps(make(folder)))
    return pickle.loads(made.read_bytes())


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    def make(folder):
        project = Project(folder)
        project.outcome = project.run()
        return project

    return made_once(tmp_path_factory, "first", make)


@pytest.fixture
def finished(first_run, tmp_path):
    """A copy of a finished small run, free to change."""
    shutil.copytree(first_run.folder, tmp_path / "copy", symlinks=True)
    return Project(tmp_path / "copy", SMALL)


@pytest.fixture(scope="session")
def timeline_files(tmp_path_factory):
    """A folder with the small simulation as whole.fits, and as a.fits and b.fits, cut in a ring."""

    def make(folder):
        project = Project(folder, simulation={"write_timelines": True})
        project.run("--until", "timelines")
        (whole,) = (project.out / "work" / "timelines").glob("*.fits")
        shutil.copy(whole, folder / "whole.fits")
        for name, rows in {"a.fits": slice(50_000), "b.fits": slice(50_000, None)}.items():
            hdus = load(whole)
            for hdu in (hdu for key, hdu in hdus.items() if key != "VELOCITY"):
                hdu.take(rows)
            save(folder / name, hdus)
        return folder

    return made_once(tmp_path_factory, "timelines", make)


@pytest.fixture
def checkout(tmp_path):
    """A second checkout, free to edit. Python itself still finds the first."""
    folder = tmp_path / "second checkout"
    for name in ("polkapix", "workflow", "config", "profiles"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "Snakefile", folder)
    return folder
