"""Whether a run's jobs fit in memory and on disk."""

import shutil
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from polkapix.config.stages import ClusterSettings
from polkapix.errors import PolkapixError
from polkapix.planning.machine import local_memory_gb
from polkapix.planning.tasks import Task

_MEMORY_CURES = {
    "covariance": "ask for the binned form (covariance.bin_rings), or lower covariance.map_nside",
    "map": "lower maps.nside",
    "split": "lower maps.nside",
    "report": "lower maps.nside",
    "sky": "lower simulation.sky.nside",
    "linearization": "lower maps.nside, or the solvers' nside",
    "realizations": "lower rings.nside or the later stages'",
}


@dataclass(frozen=True)
class Needs:
    """By stage, for the tasks that are still to do: (jobs, memory of the largest, disk), in GB."""

    stages: dict[str, tuple[int, float, float]]
    work: Path

    @classmethod
    def of(cls, tasks: Iterable[Task], work: Path) -> "Needs":
        costs = defaultdict(list)
        for task in tasks:
            if not (work / task.path).exists():
                costs[task.stage].append(task.cost)
        stages = {
            stage: (len(c), max(x.memory_mb for x in c) / 1e3, sum(x.disk_mb for x in c) / 1e3)
            for stage, c in reversed(costs.items())
        }
        return cls(stages, work)

    @property
    def memory_gb(self) -> float:
        return max((memory for _, memory, _ in self.stages.values()), default=0)

    @property
    def disk_gb(self) -> float:
        return sum(disk for _, _, disk in self.stages.values())

    def table(self) -> str:
        rows = [
            *self.stages.items(),
            ("all", (sum(s[0] for s in self.stages.values()), self.memory_gb, self.disk_gb)),
        ]
        lines = [
            f"{stage:16}{jobs:6}{memory:11.2f}{disk:9.2f}" for stage, (jobs, memory, disk) in rows
        ]
        return "\n".join([f"{'stage':16}{'tasks':>6}{'memory GB':>11}{'disk GB':>9}", *lines])

    def require_fit(self, cluster: ClusterSettings, on_this_machine: bool) -> None:
        memory = cluster.memory_gb or (local_memory_gb() if on_this_machine else float("inf"))
        for stage, (_, needed, _) in self.stages.items():
            if needed > memory:
                cure = _MEMORY_CURES.get(stage, "lower destriping.nside and calibration.nside")
                raise PolkapixError(
                    f"the stage {stage} needs about {needed:.1f} GB of memory, and there are "
                    f"{memory:.1f}: {cure}; or use a cluster, and set cluster.memory_gb"
                )
        folder = next(path for path in (self.work, *self.work.absolute().parents) if path.exists())
        free = cluster.disk_gb or shutil.disk_usage(folder).free / 1e9
        if self.disk_gb > free:
            largest = max(self.stages, key=lambda stage: self.stages[stage][2])
            raise PolkapixError(
                f"this run needs about {self.disk_gb:.3g} GB of disk, mostly for {largest}, and "
                f"{free:.3g} GB are free: make room (see `polkapix clean`), choose another output, "
                "or lower rings.nside"
            )
