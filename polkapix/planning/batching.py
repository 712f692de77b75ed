"""Ring tasks, gathered into jobs that are worth their start-up."""

import math
from itertools import chain, zip_longest

from polkapix.planning import costs
from polkapix.planning.tasks import Task, in_one_job

# In the seconds of `Cost`: a job's work stays within these, and aims at this many jobs in all.
_LEAST_S, _MOST_S, _JOBS = 8, 256, 32
# Snakemake slows with the number of jobs, so beyond this many they grow longer instead.
_MOST_JOBS = 1024


def batched(tasks: dict[str, list[Task]]) -> dict[str, list[Task]]:
    """`tasks` has each detector's in time order. Detectors that are made together share theirs.

    A job takes neighbouring files. Its size is a power of two, so that a file added at the end
    seldom changes any batch but the last.
    """
    distinct = dict.fromkeys(filter(None, chain.from_iterable(zip_longest(*tasks.values()))))
    seconds = sum(task.cost.seconds for task in distinct)
    share = max(min(seconds / _JOBS, _MOST_S), seconds / _MOST_JOBS, _LEAST_S)
    capacity = 2 ** math.ceil(math.log2(share))
    batches: list[list[Task]] = []
    room = 0.0
    for task in distinct:
        if task.cost.seconds > room or not batches:
            batches.append([])
            room = capacity
        batches[-1].append(task)
        room -= task.cost.seconds
    placed: dict[Task, Task] = {}
    for parts in batches:
        cost = costs.in_turn([part.cost for part in parts])
        placed |= zip(parts, in_one_job(parts, cost), strict=True)
    return {name: [placed[task] for task in own] for name, own in tasks.items()}
