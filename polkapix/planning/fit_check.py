"""Whether a run's jobs fit in memory and on disk."""

import shutil
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from polkapix.config.stages import ClusterSettings
from polkapix.errors import PolkapixError
from polkapix.planning.machine import local_memory_gb
from polkapix.planning.tasks import Cost, Task

_MEMORY_CURES = {
    "covariance": "ask for the binned form (covariance.bin_rings), or lower covariance.map_nside",
    "map": "lower maps.nside",
    "split": "lower maps.nside",
    "report": "lower maps.nside",
    "sky": "lower simulation.sky.nside",
    "linearization": "lower maps.nside, or the solvers' nside",
    "realizations": "lower rings.nside or the later stages'",
}


class StageNeeds(NamedTuple):
    """In GB. `memory_gb` is of one rank of its largest job, and `together_gb` of all its ranks."""

    jobs: int
    memory_gb: float
    disk_gb: float
    ranks: int
    together_gb: float
    enough_ranks: int

    @classmethod
    def of(cls, costs: list[Cost]) -> "StageNeeds":
        largest, disk = max(costs), sum(cost.disk_mb for cost in costs)
        ranks, together = max(c.ranks for c in costs), max(c.ranks * c.memory_mb for c in costs)
        gigabytes = largest.memory_mb / 1e3, disk / 1e3
        return cls(len(costs), *gigabytes, ranks, together / 1e3, largest.enough_ranks)


@dataclass(frozen=True)
class Needs:
    """By stage, for the tasks that are still to do."""

    stages: dict[str, StageNeeds]
    work: Path

    @classmethod
    def of(cls, tasks: Iterable[Task], work: Path) -> "Needs":
        costs = defaultdict(list)
        for task in tasks:
            if not (work / task.path).exists():
                costs[task.stage].append(task.cost)
        return cls({stage: StageNeeds.of(own) for stage, own in reversed(costs.items())}, work)

    @property
    def memory_gb(self) -> float:
        return max((stage.memory_gb for stage in self.stages.values()), default=0)

    @property
    def disk_gb(self) -> float:
        return sum(stage.disk_gb for stage in self.stages.values())

    @property
    def ranks(self) -> int:
        return max((stage.ranks for stage in self.stages.values()), default=1)

    def table(self) -> str:
        """It has a column of ranks only if some job has several."""
        jobs, width = sum(stage.jobs for stage in self.stages.values()), 42 + 7 * (self.ranks > 1)
        rows = [(name, *stage[:4]) for name, stage in self.stages.items()]
        rows.append(("all", jobs, self.memory_gb, self.disk_gb, self.ranks))
        lines = [f"{'stage':16}{'tasks':>6}{'memory GB':>11}{'disk GB':>9}{'ranks':>7}"]
        lines += ["{:16}{:6}{:11.2f}{:9.2f}{:7}".format(*row) for row in rows]
        count = f"{self.ranks} rank{'s' * (self.ranks > 1)}"
        summary = f"The run needs {count}, with at most {self.memory_gb:.3g} GB for a rank."
        return "\n".join([*(line[:width] for line in lines), summary])

    def require_fit(self, cluster: ClusterSettings, on_this_machine: bool) -> None:
        memory = cluster.memory_gb or (local_memory_gb() if on_this_machine else float("inf"))
        for name, stage in self.stages.items():
            # Ranks that are started here share this machine's memory.
            if (needed := stage.memory_gb if cluster.memory_gb else stage.together_gb) > memory:
                cure = _MEMORY_CURES.get(name, "lower destriping.nside and calibration.nside")
                elsewhere = "use a cluster, and set cluster.memory_gb"
                enough = max(each.enough_ranks for each in self.stages.values())
                if stage.enough_ranks > stage.ranks:
                    elsewhere += f" and cluster.ranks ({enough} ranks of {memory:.1f} GB would do)"
                raise PolkapixError(
                    f"the stage {name} needs about {needed:.1f} GB of memory, and there are "
                    f"{memory:.1f}: {cure}; or {elsewhere}"
                )
        folder = next(path for path in (self.work, *self.work.absolute().parents) if path.exists())
        free = cluster.disk_gb or shutil.disk_usage(folder).free / 1e9
        if self.disk_gb > free:
            largest = max(self.stages, key=lambda stage: self.stages[stage].disk_gb)
            raise PolkapixError(
                f"this run needs about {self.disk_gb:.3g} GB of disk, mostly for {largest}, and "
                f"{free:.3g} GB are free: make room (see `polkapix clean`), choose another output, "
                "or lower rings.nside"
            )
