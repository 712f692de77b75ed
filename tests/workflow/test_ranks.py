"""Results do not depend on the number of ranks, and a job of several ends when any one fails."""

import csv
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import fitsio
import numpy as np
import pytest
import yaml

from polkapix.loading.configuration import merged
from tests.in_process import run_here
from tests.pairs.choices import Row
from tests.pairs.missions import Mission
from tests.workflow.project import ROOT, Project

pytestmark = pytest.mark.slow

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
KEPT = {"monte_carlo": {"keep_maps": True, "realizations": 2}}
CASES = {
    # With Q and U in twelve patches, ranks own very unequal parts of the sky.
    "rings": ("steps half_mission full", {"destriping": {"polarization_nside": 1}}),
    "per_detector": ("per_detector half_ring linear", {"calibration": {"nside": 8}}),
    "harmonics": ("harmonics gentle random linear", {"templates": ["angle", "lag"]}),
    # One detector spans the ranks, and a part of the split leaves a rank with no data.
    "baselines": ("precessing plate baselines steep regular one half_mission linear", {}),
}


def run_on(count, configs, folder):
    files = [folder / f"{count}_{k}.yaml" for k in range(len(configs))]
    for file, config in zip(files, configs, strict=True):
        file.write_text(yaml.safe_dump(merged(config, {"cluster": {"ranks": count}})))
    words = [MPIEXEC, "-n", count, sys.executable, "-m", "tests.across_ranks", count, *files]
    patient = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "NUMBA_NUM_THREADS": "1"}
    done = subprocess.run(
        list(map(str, words)), cwd=ROOT, env=patient, capture_output=True, text=True, timeout=2000
    )
    assert done.returncode == 0, done.stderr[-4000:]


def columns(path, *names):
    with path.open(newline="") as file:
        return np.array([[float(row[name]) for name in names] for row in csv.DictReader(file)]).T


def differences(first, second):
    """By result, the largest in units of its errors."""
    found = {}
    for name, value in (("gains", "gain"), ("templates", "amplitude")):
        for path in first.rglob(f"{name}.csv"):
            if "work" not in (own := path.relative_to(first)).parts:
                a, b = (columns(each / own, value, "error") for each in (first, second))
                found[str(own)] = np.nanmax(np.abs(a - b) / a[1])
    maps = [
        first / "map.fits",
        *first.glob("splits/*.fits"),
        *first.glob("monte_carlo/maps/*/map*"),
    ]
    for own in (path.relative_to(first) for path in maps):
        a, b = (fitsio.read(str(each / own), ext=1) for each in (first, second))
        assert np.array_equal(a["HITS"], b["HITS"])
        found[str(own)] = max(
            np.max(np.abs(a[f"{s}_STOKES"] - b[f"{s}_STOKES"]) / np.sqrt(np.abs(a[f"{s}{s}_COV"])))
            for s in "IQU"
        )
    return found


def assert_agree(first, second):
    found = differences(first, second)
    assert {name: size for name, size in found.items() if not size < 1e-3} == {}
    verdicts = [
        [row[:2] for row in csv.reader((each / "checks.csv").read_text().splitlines())]
        for each in (first, second)
    ]
    assert verdicts[0] == verdicts[1]


@pytest.mark.parametrize("case", CASES)
def test_one_two_and_three_ranks_agree(case, tmp_path):
    mission = Mission(Row(CASES[case][0].split()))
    mission.write(tmp_path)
    config = merged(merged(mission.configuration(tmp_path), KEPT), CASES[case][1])
    one, two, three = (tmp_path / name for name in ("one", "two", "three"))
    run_here(config | {"output": str(one)})
    assert "monte_carlo/gains.csv" in differences(one, one)

    # Two ranks do all from the rings on. Three go on from the files that those stored.
    shutil.copytree(one / "work" / "rings", two / "work" / "rings")
    run_on(2, [config | {"output": str(two)}], tmp_path)
    assert_agree(one, two)
    for stage in ("rings", "sorted_entries", "linearization"):
        if (two / "work" / stage).exists():
            shutil.copytree(two / "work" / stage, three / "work" / stage)
    run_on(3, [config | {"output": str(three)}], tmp_path)
    assert_agree(one, three)


FAULT = """
import errno, os, signal, sys, time

def hook(event, arguments):
    if event == "open" and "sorted_entries/.partial" in str(arguments[0]):
        with open(os.environ["FAULT_TIME"], "w") as file:
            file.write(str(time.time()))
        if os.environ["FAULT"] == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        raise OSError(errno.ENOSPC, "No space left on device")

if os.environ.get("PMI_RANK") == "1":
    sys.addaudithook(hook)
"""
# As srun does where it speaks no MPI.
SEPARATE_WORLDS = '#!/bin/sh\nshift 2\n"$@" & "$@"\nstatus=$?\nwait\nexit $status\n'


def test_a_failure_ends_the_job_and_the_run_resumes_on_other_ranks(tmp_path):
    project = Project(tmp_path, cluster={"ranks": 2})
    (launcher := tmp_path / "separate worlds").write_text(SEPARATE_WORLDS)
    launcher.chmod(0o755)
    outcome = project.configure(cluster={"launcher": f"'{launcher}'"}).call("run")
    words = "a world of 1 rank, and not one of 2", "srun --mpi=pmi2"
    outcome.assert_refused(*words, before_any_job=False)

    (tmp_path / "sitecustomize.py").write_text(FAULT)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    for fault, message in {"raises": "No space left on device", "killed": "Killed"}.items():
        given = {"PYTHONPATH": path, "FAULT": fault, "FAULT_TIME": str(tmp_path / fault)}
        outcome = project.configure().call("run", env=os.environ | given)
        assert time.time() - float((tmp_path / fault).read_text()) < 30
        outcome.assert_refused(message, before_any_job=False)
        assert set(outcome.jobs) == {"sorted_entries"}

    project.configure(cluster={"ranks": 3}).run()
    assert "largest of 3 ranks" in next(project.out.glob("logs/solution/*")).read_text()
    assert set(project.configure(cluster={"ranks": 1}).to_do()) <= {"report", "publish"}
    alone = Project(tmp_path / "alone")
    alone.run_here()
    assert_agree(alone.out, project.out)


def test_a_missing_launcher_is_named(tmp_path):
    project = Project(tmp_path, cluster={"ranks": 2, "launcher": "no-such-launcher -x"})
    project.call("run").assert_refused("there is no no-such-launcher", "cluster.launcher")
