"""How many ranks a job gets."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

from polkapix.config.schema import Config
from polkapix.limits import MAX_RANKS, MAX_SHORT_BASELINES
from polkapix.planning.costs import Size
from polkapix.planning.machine import local_memory_gb
from polkapix.planning.tasks import Cost


def spread(config: Config, size: Size, cost_of: Callable[[Size], Cost]) -> Cost:
    """Its memory, time and threads are those of one rank, and its disk is the whole job's."""
    cluster, whole = config.cluster, cost_of(size)
    # The dense matrix of short baselines is small, and needs them all in one place.
    if config.destriping.solver == "direct" and size.baseline_s:
        return whole
    most_mb = 1e3 * (cluster.memory_gb or local_memory_gb())
    counts = range(fewest_ranks(size), min(size.ring_count, MAX_RANKS) + 1)

    def fits(ranks: int) -> bool:
        return cost_of(replace(size, ranks=ranks)).memory_mb <= most_mb

    place = 0 if counts and fits(counts[0]) else bisect_left(counts, True, key=fits)
    enough = counts[place] if place < len(counts) else 0
    ranks = enough or counts.start if cluster.ranks == "auto" else cluster.ranks
    ranks = min(ranks, size.ring_count)
    own = cost_of(replace(size, ranks=ranks))
    return own._replace(disk_mb=whole.disk_mb, ranks=ranks, enough_ranks=enough)


def fewest_ranks(size: Size) -> int:
    """That the limit on a rank's short baselines allows. Ranks hold whole stretches."""
    count = size.short_baselines / MAX_SHORT_BASELINES
    return math.ceil(1.01 * count) if count > 1 else 1
