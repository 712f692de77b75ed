"""On the real cluster that tests/workflow/local_slurm.sh starts."""

import os
import re
import subprocess

import pytest

from tests.workflow.project import ROOT, Project, assert_same_results
from tests.workflow.test_ranks import assert_agree

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("POLKAPIX_TEST_SLURM"), reason="no test cluster is running"
    ),
]
QUICK = [
    "--profile",
    "slurm",
    "--slurm-init-seconds-before-status-checks=1",
    "--seconds-between-status-checks=1",
]


def submitted(outcome):
    """What SLURM says of each job: its memory in MB, and its partition."""
    jobs = re.findall(r"SLURM jobid (\d+)", outcome.log)
    command = [
        "squeue",
        "--states=all",
        "--noheader",
        "--sort=i",
        "--format=%m %P",
        f"--jobs={','.join(jobs)}",
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [
        (float(size[:-1]) * {"M": 1, "G": 1024}[size[-1]], partition)
        for size, partition in map(str.split, lines)
    ]


def test_campaigns_on_slurm_give_the_local_results(finished, tmp_path):
    remote = Project(tmp_path / "on slurm")
    for campaign in (
        {"realizations": 4, "batch_size": 2, "method": "full"},
        {"realizations": 18, "batch_size": 7, "method": "linear"},
    ):
        settings = {"monte_carlo": campaign, "cluster": {"partition": "second"}}
        finished.configure(**settings).run()
        outcome = remote.configure(**settings).run(*QUICK)
        assert_same_results(remote.results(), finished.results())
        assert outcome.jobs["realizations"] > 1
        assert_few_jobs_in_the_partition(outcome)


def assert_few_jobs_in_the_partition(outcome):
    jobs = submitted(outcome)
    assert {partition for _, partition in jobs} == {"second"}
    # One for all ring jobs, one for each iteration, and none for its check or for publishing.
    others = [
        "sky",
        "sorted_entries",
        "first_guess",
        "solution",
        "map",
        "solar_dipole",
        "linearization",
        "realizations",
        "monte_carlo",
        "report",
    ]
    assert len(jobs) <= sum(outcome.jobs[rule] for rule in others) + 2 + outcome.jobs["offsets"]


def test_ranks_start_with_srun_unless_it_speaks_no_mpi(finished):
    """The test cluster's default interface is `none`."""
    changes = {"maps": {"nside": 4}, "calibration": {"calibrator": "orbital", "tolerance": 0.5}}
    alone = Project(finished.folder / "alone", **changes)
    alone.run_here()
    outcome = finished.configure(**changes, cluster={"ranks": 2}).call("run", *QUICK, "--retries=0")
    outcome.assert_refused("a world of 1 rank", "srun --mpi=pmi2", before_any_job=False)
    cluster = {"ranks": 2, "launcher": "srun --mpi=pmi2"}
    outcome = finished.configure(**changes, cluster=cluster).run(*QUICK)
    assert {"offsets", "calibrate", "solution", "map"} <= set(outcome.jobs)
    for stage in ("calibrate", "map"):
        logs = finished.out.glob(f"logs/{stage}/*")
        assert any("largest of 2 ranks" in log.read_text() for log in logs)
    assert_agree(alone.out, finished.out)


def test_a_failing_job_is_retried_with_more_and_points_to_its_log(finished):
    outcome = finished.configure(calibration={"max_iterations": 1, "tolerance": 1e-9}).call(
        "run", *QUICK
    )
    assert outcome.code != 0
    message, log = re.findall(r"polkapix: error: (.*)\n\s*\(log: (.*)\)", outcome.text)[-1]
    assert "did not converge" in message and message in (finished.folder / log).read_text()
    first, *later = (memory for memory, _ in submitted(outcome))
    assert later == pytest.approx([2 * first, 4 * first], rel=0.05)


FORGETFUL = {
    "scontrol": """
        /usr/bin/scontrol "$@" | sed 's/^MinJobAge .*/MinJobAge = 8 sec/'
    """,
    "squeue": """
        [[ $1 == '--format=%i|%T' ]] || exec /usr/bin/squeue "$@"
        SLURM_TIME_FORMAT=%s /usr/bin/squeue '--format=%i|%T|%e' "${@:2}" |
            awk -F'|' -v now="$(date +%s)" '$2 != "COMPLETED" || now - $3 < 8 {print $1 "|" $2}'
    """,
}


def test_a_cluster_that_soon_forgets_its_jobs_and_the_profile_from_the_environment(finished):
    # The cluster is shared with other tests, so these two commands stand in for its MinJobAge.
    (tools := finished.folder / "bin").mkdir()
    for name, script in FORGETFUL.items():
        (tools / name).write_text(f"#!/bin/bash{script}")
        (tools / name).chmod(0o755)
    variables = {"PATH": f"{tools}:{os.environ['PATH']}", "SNAKEMAKE_PROFILE": str(ROOT / "slurm")}
    finished.configure(maps={"nside": 4, "splits": ["odd_even"]})
    outcome = finished.run(*QUICK[2:], env=os.environ | variables, timeout=400)
    assert (
        finished.map()[0].shape == (3, 192) and len(submitted(outcome)) == outcome.jobs.total() - 1
    )
    # This machine's cores and memory must not limit the cluster's jobs.
    (limits,) = re.findall(r"Provided resources: (.*)", outcome.log)
    assert "mem_mb" not in limits and "cores" not in limits
