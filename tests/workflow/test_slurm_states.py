"""SLURM's ways of ending a job, on commands that stand in for a cluster and run nothing."""

import asyncio
import os
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from polkapix import PolkapixError
from polkapix.engine.binding import known_names
from polkapix.engine.slurm import _Watch

COMMANDS = {
    "sbatch": """
        [[ -z $REFUSAL ]] || { echo "sbatch: error: $REFUSAL" >&2; exit 1; }
        echo >> "$0.calls"; wc -l < "$0.calls"
    """,
    "squeue": """
        [[ $STATE != silent ]] || exit 1
        [[ $STATE == forgotten ]] || for job in 1 2 3; do echo "$job|$STATE"; done
    """,
    "sacct": '[[ -n $ACCOUNTED ]] && echo "1|$ACCOUNTED"',
    "scontrol": 'echo "MinJobAge = ${AGE:-300} sec"; echo "MaxArraySize = 1001"',
    **dict.fromkeys(["sinfo", "sacctmgr", "sshare", "scancel", "srun"], "exit 0"),
}


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    for name, script in COMMANDS.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("behaviour", "words"),
    [
        ({"STATE": "PREEMPTED"}, "job 2 is PREEMPTED"),
        ({"STATE": "TIMEOUT", "AGE": "0"}, "job 2 is TIMEOUT. It ran out of time"),
        ({"REFUSAL": "Invalid partition name specified"}, "Invalid partition name specified"),
    ],
    ids=["preempted", "never_forgetting", "refused"],
)
def test_a_failed_group_is_retried_and_then_ends_the_run(finished, cluster, behaviour, words):
    finished.configure(calibration={"tolerance": 1e-13}, cluster={"partition": "some"})
    quick = ["--slurm-init-seconds-before-status-checks=1", "--seconds-between-status-checks=1"]
    outcome = finished.call(
        "run", "--profile", "slurm", "--retries=1", *quick, env=os.environ | behaviour, timeout=300
    )
    outcome.assert_refused("a job of calibrate", words, before_any_job=False)
    assert outcome.text.count("polkapix: error") == 1 and "no message" not in outcome.text


@pytest.mark.parametrize(
    ("states", "accounted", "end"),
    [
        (["RUNNING", "PREEMPTED", "PREEMPTED", "PENDING", "NODE_FAIL", "COMPLETED"], "", None),
        (["silent"] * 5 + ["COMPLETED"], "", None),
        (["RUNNING", "forgotten"], "COMPLETED", None),
        (["RUNNING", "forgotten"], "CANCELLED by 12", "is CANCELLED"),
        (["RUNNING", *["forgotten"] * 3], "", "no longer lists it"),
        (["PREEMPTED", *["forgotten"] * 2], "", "is PREEMPTED"),
        (["OUT_OF_MEMORY"], "", "ran out of memory"),
    ],
)
def test_a_job_is_followed_until_it_ends(cluster, monkeypatch, states, accounted, end):
    monkeypatch.setenv("AGE", "8")
    monkeypatch.setenv("ACCOUNTED", accounted)
    executor, watch = Mock(run_uuid="run", next_seconds_between_status_checks=1), _Watch()
    executor.workflow.executor_settings.configure_mock(
        status_command="squeue", init_seconds_before_status_checks=40
    )

    async def look(jobs):
        return [job async for job in watch.still_active(executor, jobs)]

    jobs = [SimpleNamespace(external_jobid="1", aux={})]
    for state in states:
        assert jobs
        monkeypatch.setenv("STATE", state)
        jobs = asyncio.run(look(jobs))
        assert executor.next_seconds_between_status_checks <= 2
    assert not jobs and executor.report_job_success.call_count == (end is None)
    assert end is None or end in executor.report_job_error.call_args.kwargs["msg"]


def test_a_name_that_snakemake_has_lost_is_an_error_with_its_cure():
    from snakemake.settings.types import DAGSettings

    with pytest.raises(PolkapixError, match=r"DAGSettings\.gone, .* pip install"), known_names():
        DAGSettings().gone  # noqa: B018
    with pytest.raises(AttributeError), known_names():
        "a fault of ours".gone  # noqa: B018
