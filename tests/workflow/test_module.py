"""polkapix as a module of a user's workflow, exactly as docs/extending.md shows it."""

import re

import pytest

from tests.workflow.project import ROOT, Project

(SNAKEFILE, *_) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)


def write_project(project, snakefile=SNAKEFILE, **changes):
    project.configure(output="results/maps", **changes)
    (project.folder / "config.yaml").replace(project.folder / "maps.yaml")
    (project.folder / "Snakefile").write_text(snakefile)


@pytest.mark.slow
def test_a_users_rule_reruns_when_and_only_when_the_map_changes(finished):
    (finished.folder / "results").mkdir()
    finished.out.rename(finished.folder / "results" / "maps")

    def run(**changes):
        write_project(finished, **changes)
        jobs = finished.snakemake("--cores", 2).jobs
        return jobs, len((finished.folder / "results" / "spectrum.txt").read_text().splitlines())

    jobs, multipoles = run()
    assert (jobs["spectrum"], jobs["polkapix_map"], multipoles) == (1, 0, 24)
    jobs, _ = run(maps={"splits": ["odd_even"]})
    assert (jobs["spectrum"], jobs["polkapix_split"], jobs["polkapix_publish"]) == (0, 1, 1)
    jobs, multipoles = run(maps={"nside": 4})
    assert (jobs["spectrum"], multipoles) == (1, 12)
    jobs, multipoles = run()
    assert (jobs["spectrum"], jobs["polkapix_map"], multipoles) == (1, 0, 24)
    assert not run()[0]


@pytest.mark.slow
def test_a_users_rule_alone_as_the_target(finished):
    (finished.folder / "results").mkdir()
    finished.out.rename(finished.folder / "results" / "maps")
    write_project(finished, maps={"splits": ["odd_even"]})
    assert finished.snakemake("results/spectrum.txt", "--cores", 2).jobs == {"spectrum": 1}
    write_project(finished, maps={"nside": 4})
    finished.snakemake("results/spectrum.txt", "--cores", 2)
    assert len((finished.folder / "results" / "spectrum.txt").read_text().splitlines()) == 12

    write_project(finished, maps={"nside": 4, "splits": ["odd_even"]})
    finished.snakemake("--cores", 2)
    write_project(finished, SNAKEFILE.replace("map.fits", "splits/odd_even_null.fits"))
    with pytest.raises(AssertionError, match="this configuration does not make it"):
        finished.snakemake("--cores", 2)


TWO_MODULES = """
from polkapix.installation import SNAKEFILE

configfile: "maps.yaml"

rule all:
    input: "first/map.fits", "second/splits/survey_1.fits"

module first:
    snakefile: SNAKEFILE
    config: config | {"output": "first", "calibration": {"method": "none"}}

module second:
    snakefile: SNAKEFILE
    config: config | {"output": "second", "maps": {"nside": 2, "splits": ["survey"]}}

use rule * from first as first_*
use rule * from second as second_*
use rule map from second as second_map with:
    resources: mem_mb=1234
"""


@pytest.mark.slow
def test_two_modules_each_have_their_own_config(tmp_path):
    write_project(project := Project(tmp_path), TWO_MODULES)
    outcome = project.snakemake("--cores", 2)
    assert project.map(tmp_path / "first/map.fits")[0].shape == (3, 768)
    assert project.map(tmp_path / "second/splits/survey_1.fits")[0].shape == (3, 48)
    assert outcome.jobs["second_calibrate"] and not outcome.jobs["first_calibrate"]
    assert outcome.log.count("mem_mb=1234") == 1


def test_targets_and_not_the_command_line_choose_the_studies(tmp_path):
    project = Project(tmp_path)
    (tmp_path / "config.yaml").rename(tmp_path / "studies")
    jobs = project.run("--dry-run", "study_scan", "--configfile", "studies").jobs
    assert jobs["study"] == 1
