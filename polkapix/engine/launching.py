"""A job's command and resources, on one rank or on several."""

import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from polkapix.config.stages import ClusterSettings
from polkapix.errors import PolkapixError
from polkapix.installation import PACKAGE
from polkapix.jobs.job import RANKS_VARIABLE

Needs = Mapping[str, Any]
RESOURCES = "mem_mb", "runtime", "mpi", "tasks", "cpus_per_task", "mem_mb_per_cpu"


def launcher(cluster: ClusterSettings, on_slurm: bool) -> list[str]:
    if not cluster.launcher and on_slurm:
        return ["srun"]
    program, *options = shlex.split(cluster.launcher or "mpiexec")
    # An MPI that was installed beside this Python is the one that mpi4py loads.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return [shutil.which(program, path=path) or program, *options]


def require_launcher(cluster: ClusterSettings) -> None:
    """For a run on this machine. A cluster's nodes may have what its login node lacks."""
    if not shutil.which(program := launcher(cluster, False)[0]):
        raise PolkapixError(
            f"cluster.ranks: there is no {program} to start the ranks with: load an MPI library, "
            "or pip install mpich, or name another in cluster.launcher"
        )


def command(needs: Needs, cores: int, work: Path, cluster: ClusterSettings, on_slurm: bool) -> str:
    """The start of a job's command, which its script's name and its task complete."""
    ranks, words = needs["ranks"], [sys.executable, "-P", PACKAGE / "jobs" / "launch.py", work]
    threads = needs["threads"] if ranks > 1 and on_slurm else max(cores // ranks, 1)
    # OpenBLAS's idle threads would spin, on the cores that the kernels need.
    settings = {"NUMBA_NUM_THREADS": threads, "OPENBLAS_THREAD_TIMEOUT": 16, RANKS_VARIABLE: ranks}
    if ranks > 1:
        start = [*launcher(cluster, on_slurm), "-n", ranks]
        if Path(str(start[0])).name == "srun":
            start += ["--kill-on-bad-exit=1", f"--cpus-per-task={threads}"]
        words, settings = [*start, *words], settings | {"OPENBLAS_NUM_THREADS": threads}
    if cores < ranks and not on_slurm:
        # A rank that waits would otherwise spin, on the core that another needs.
        settings |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": 1, "OMPI_MCA_mpi_yield_when_idle": 1}
    variables = (f"{name}={value}" for name, value in settings.items())
    return f"{' '.join(variables)} {shlex.join(map(str, words))}"


def resources(needs: Needs, attempt: int, cluster: ClusterSettings) -> dict[str, Any]:
    """A retry gets twice as much as the attempt before it. None leaves a resource out."""
    ranks, threads, more = needs["ranks"], needs["threads"], 2 ** (attempt - 1)
    memory = needs["memory_mb"] * more
    if ranks > 1 and cluster.memory_gb:
        memory = min(memory, int(1e3 * cluster.memory_gb))
    # SLURM's --mem is a node's, and it alone knows how many ranks a node will take.
    of_ranks = {
        "mpi": shlex.join(launcher(cluster, True)),
        "tasks": ranks,
        "cpus_per_task": threads,
        "mem_mb_per_cpu": memory // threads,
    }
    common = {"mem_mb": memory * ranks, "runtime": needs["minutes"] * more}
    return common | (of_ranks if ranks > 1 else dict.fromkeys(of_ranks))
