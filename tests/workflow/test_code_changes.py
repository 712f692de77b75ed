"""A stage is redone for a change in the code that it can run, and for no other."""

import subprocess
import sys

import pytest

from tests.workflow.project import ALWAYS, Project, differing

SOLVERS = {"iterations", "solution", "map"}
BEFORE_SOLVING = {"sky", "rings", "simulated_rings", "ring_middles"}
ALL = {*BEFORE_SOLVING, "sorted_entries", "first_guess", *SOLVERS, *ALWAYS}


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new, 1) if old else text + new)


def digests(checkout):
    program = (
        "from polkapix.jobs.code import *; import sys; print(*map(stage_digest, sys.argv[1:]))"
    )
    command = [sys.executable, "-c", program, *sorted(ALL)]
    printed = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=True)
    return dict(zip(sorted(ALL), printed.stdout.split(), strict=True))


def test_each_stage_holds_the_code_that_it_can_run(checkout):
    latest = digests(checkout)

    def changed_by(file, text):
        nonlocal latest
        edit(checkout / "polkapix" / file, "", text)
        earlier, latest = latest, digests(checkout)
        return {stage for stage in ALL if earlier[stage] != latest[stage]}

    assert not changed_by("rings/make.py", '\n\n# A comment.\n"""And words."""\n')
    assert not changed_by("version.py", '__version__ = "99"\n')
    assert not changed_by("cli.py", "NEW = 1\n")
    assert changed_by("report/page.py", "NEW = 1\n") == {"report"}
    assert changed_by("report/page.html", "<p>") == {"report"}
    assert changed_by("simulation/cmb_spectra.txt", "\n") == {"sky"}
    # This one is imported by its name, at run time.
    assert changed_by("readers/toast.py", "NEW = 1\n") == {"rings"}
    solved = changed_by("fit/offsets.py", "NEW = 1\n")
    assert solved >= SOLVERS and not solved & BEFORE_SOLVING
    (checkout / "polkapix" / "report" / "late.py").touch()
    assert changed_by("rings/make.py", "def f():\n    from ..report import late\n") >= {"rings"}
    assert changed_by("report/late.py", "NEW = 1\n") >= {"rings"}


def test_a_change_in_another_checkouts_report_reruns_its_report_alone(
    first_run, finished, checkout
):
    edit(checkout / "polkapix" / "report" / "page.html", "</html>", "<p>Second</p></html>")
    edit(checkout / "polkapix" / "rings" / "make.py", "", "# A comment.\n")
    outcome = finished.snakemake("-s", checkout / "Snakefile", "--configfile", "config.yaml")
    assert set(outcome.jobs) == ALWAYS and "other code for report," in outcome.warnings
    assert "<p>Second</p>" in (finished.out / "report.html").read_text()
    assert not differing(finished.results(), first_run.results())


def test_a_job_refuses_code_that_changed_after_it_was_planned(finished, checkout):
    edit(checkout / "workflow" / "scripts" / "map.py", "", "NEW = 1\n")
    (task,) = finished.out.glob("work/map/*")
    command = [
        checkout / "polkapix" / "jobs" / "launch.py",
        finished.out / "work",
        "map",
        task.name,
    ]
    done = subprocess.run([sys.executable, "-P", *command], capture_output=True, text=True)
    assert done.returncode and "code has changed" in done.stderr


@pytest.mark.slow
def test_a_rule_that_leaves_out_an_input_is_refused(tmp_path, checkout):
    edit(checkout / "workflow" / "rules" / "maps.smk", 'solution=from_rule("solution"),', "")
    outcome = Project(tmp_path).call("run", "-n", "--snakefile", checkout / "Snakefile")
    outcome.assert_refused("the rule map needs an input from_rule('solution')")
