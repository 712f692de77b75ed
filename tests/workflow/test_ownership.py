"""Nothing that polkapix did not write is replaced or deleted, and nothing goes without a word."""

import json
import shutil
from contextlib import chdir

import pytest

from polkapix.loading.configuration import load_config
from tests.workflow.project import FROM_THE_MAP_ON, Project, assert_same_results


@pytest.mark.parametrize(
    "name", ["map.fits", "config.yaml", "provenance.json", "splits/odd_even_null.fits", "splits"]
)
def test_a_first_run_refuses_to_replace_a_file_of_the_users(tmp_path, name):
    project = Project(tmp_path, maps={"splits": ["odd_even"]})
    (project.out / name).parent.mkdir(parents=True)
    (project.out / name).write_text("mine")
    project.here("check").assert_refused(f"out/{name}", "did not write")


def test_a_run_refuses_to_replace_its_own_input(tmp_path):
    table = "name,efficiency\n143-1a,0.8\n143-1b,0.8\n143-3a,0.7\n"
    (tmp_path / "detectors.csv").write_text(table)
    project = Project(tmp_path, output=".", detector_table="detectors.csv")
    (tmp_path / "config.yaml").rename(tmp_path / "mine.yaml")
    project.call("run", "--configfile", "mine.yaml").assert_refused("detectors.csv is an input")
    assert (tmp_path / "detectors.csv").read_text() == table


def add_result(project, name, task="split/old-0123456789ab"):
    """As if an earlier configuration had published it."""
    from polkapix.jobs.ownership import sha256_of

    (file := project.out / name).parent.mkdir(parents=True, exist_ok=True)
    file.write_text(name)
    provenance = json.loads((project.out / "provenance.json").read_text())
    provenance["results"][name] = {"task": task, "sha256": sha256_of(file)}
    (project.out / "provenance.json").write_text(json.dumps(provenance))


def publish(project):
    """The last job alone, in this process, with every result taken to be out of date."""
    from polkapix.jobs.job import Job
    from polkapix.jobs.publish import publish
    from polkapix.planning.run import Run

    (project.out / ".publishing.json").touch()
    with chdir(project.folder):
        run = Run(load_config(["config.yaml"]))
        publish(Job.described(run.work, run.final.description))


@pytest.mark.slow
def test_with_work_deleted_the_last_configurations_splits_still_go(first_run, finished):
    finished.configure(maps={"splits": ["odd_even"]}).run()
    shutil.rmtree(finished.out / "work")
    assert not finished.run().jobs
    assert "splits/odd_even_null.fits" in finished.configure().run().warnings
    assert_same_results(finished.results(), first_run.results())


def test_edited_and_withdrawn_results_are_kept_and_named(first_run, finished, capsys):
    add_result(finished, "splits/old_1.fits")
    mine = {"splits/notes.txt": b"mine", "gains.edited.csv": b"mine too"}
    for name, content in (mine | {"gains.csv": b"edited"}).items():
        (finished.out / name).write_bytes(content)
    publish(finished)
    expected = first_run.results() | mine | {"gains.edited2.csv": b"edited"}
    assert_same_results(finished.results(), expected)
    (withdrawn,) = finished.out.glob("work/withdrawn/*/public/splits/*")
    assert withdrawn.read_text() == "splits/old_1.fits"
    printed = capsys.readouterr().out
    assert "gains.edited2.csv" in printed and "does not make splits/old_1.fits" in printed


def test_a_failed_publication_leaves_the_earlier_results(first_run, finished):
    finished.configure(maps={"nside": 4}).run("--until", "report")
    notes = finished.times("work/report/*/notes.json")
    max(notes, key=notes.get).write_text("damaged")
    assert finished.call("run").code
    assert_same_results(finished.results(), first_run.results())


@pytest.mark.parametrize("moves", [0, 3, 12, 18])
def test_a_publication_that_stops_halfway_is_undone(first_run, finished, monkeypatch, moves):
    add_result(finished, "splits/old_1.fits")
    before, move, count = finished.results(), shutil.move, iter(range(100))

    def failing(source, target):
        if next(count) == moves:
            raise OSError("no room")
        move(source, target)

    with monkeypatch.context() as patched, pytest.raises(OSError, match="no room"):
        patched.setattr(shutil, "move", failing)
        publish(finished)
    left = finished.results()
    assert left.pop(".publishing.json")
    assert_same_results(left, before)
    publish(finished)
    assert_same_results(finished.results(), first_run.results())


def as_the_first_release_left_it(project):
    """Its provenance listed no results, and work/published.json had their names."""
    old = ["studies/noise/table.csv", "studies/noise/spectra.png"]
    for name in old:
        add_result(project, name)
    provenance = json.loads((project.out / "provenance.json").read_text())
    names = [*old, "provenance.json", "config.yaml", "report.html", "map.fits", "offsets.fits"]
    names += ["gains.csv", "convergence.csv", "detectors.csv"]
    names += ["gain_covariance.fits", "pixel_gains.fits"]
    for later in provenance.pop("results").keys() - names:
        (project.out / later).unlink()
    del provenance["code"], provenance["warnings"]
    (project.out / "provenance.json").write_text(json.dumps(provenance))
    shutil.rmtree(project.out / "work" / "publish")
    (project.out / "work" / "published.json").write_text(json.dumps(names))
    return old


@pytest.mark.parametrize("has_its_list", [True, False])
def test_the_first_releases_results_are_taken_over(first_run, finished, capsys, has_its_list):
    old = as_the_first_release_left_it(finished)
    if not has_its_list:
        (finished.out / "work" / "published.json").unlink()
    (finished.out / "studies" / "noise" / "notes.txt").write_text("mine")
    assert "withdraws studies/noise/" in finished.here("check").warnings
    publish(finished)
    assert "does not make studies/noise/" in capsys.readouterr().out
    kept = {"studies/noise/notes.txt": b"mine"}
    assert_same_results(finished.results(), first_run.results() | kept)
    assert all(any(finished.out.glob(f"work/withdrawn/*/public/{name}")) for name in old)
    assert any(finished.out.glob("work/withdrawn/*/public/map.fits"))


def test_clean_deletes_only_unused_work_and_has_a_dry_run(finished):
    work = finished.out / "work"
    (report,), (old_map,) = work.glob("report/*"), work.glob("map/*")
    mine = [
        work / "notes" / "backup-202612201800" / "a.txt",
        work / "map" / "mine-0123456789ab" / "public" / "map.fits",
        work / "jobs" / "mine-0123456789ab.json",
        report / "my notes.txt",
    ]
    for file in mine:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("{}")
    to_do = finished.configure(maps={"nside": 2}).to_do()
    before = finished.times("**/*")
    listed = finished.here("clean", "--dry-run").text
    assert f"map/{old_map.name}" in listed and "Would delete" in listed
    assert finished.times("**/*") == before

    assert f"Keeping out/work/report/{report.name}" in finished.here("clean").text
    assert all(file.exists() for file in mine) and (report / "public" / "report.html").exists()
    assert not old_map.exists()
    assert finished.to_do() == to_do == dict.fromkeys(FROM_THE_MAP_ON, 1)
