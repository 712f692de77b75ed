import os
import resource
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.workflow.project import Project, assert_same_results

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("stage", ["simulated_rings", "calibrate", "map"])
def test_a_killed_run_resumes(first_run, tmp_path, stage):
    project = Project(tmp_path)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    running = subprocess.Popen(
        project.command("run"), cwd=tmp_path, start_new_session=True, **quiet
    )
    while not any(project.out.glob(f"logs/{stage}/*.log")):
        assert running.poll() is None
        time.sleep(0.01)
    time.sleep(0.2)
    os.killpg(running.pid, signal.SIGKILL)
    running.wait()
    assert not (project.out / "map.fits").exists()
    half_written = project.out / "work" / "sky" / ".partial-0-sky.arrays"
    half_written.write_bytes(b"polkapix arr")

    project.run("--unlock")
    project.run()
    assert_same_results(project.results(), first_run.results())
    assert not half_written.exists()


@contextmanager
def small_disk(folder, kilobytes):
    """A file system that fills up or, where none can be mounted, a limit on each file's size."""
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs", folder]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        limit = (kilobytes * 128,) * 2
        yield {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)}, lambda: None
        return
    try:
        yield {}, lambda: subprocess.run(["mount", "-o", "remount,size=100m", folder], check=True)
    finally:
        subprocess.run(["umount", folder], check=True)


@pytest.mark.parametrize("kilobytes", [500, 1700])
def test_a_run_that_filled_the_disk_resumes(first_run, tmp_path, kilobytes):
    # Claiming a larger disk gets the run past the check that would refuse it.
    project = Project(tmp_path, cluster={"disk_gb": 1})
    with small_disk(project.out, kilobytes) as (options, make_room):
        project.call("run", **options).assert_refused("polkapix: error", before_any_job=False)
        assert not (project.out / "map.fits").exists()
        make_room()
        project.configure(cluster={"disk_gb": None}).run()
        assert_same_results(project.results(), first_run.results())
