import shutil

import pytest

from tests.workflow.project import SMALL, Project


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("first"))
    project.outcome = project.run()
    return project


@pytest.fixture
def finished(first_run, tmp_path):
    """A copy of a finished small run, free to change."""
    shutil.copytree(first_run.folder, tmp_path / "copy", symlinks=True)
    return Project(tmp_path / "copy", SMALL)
