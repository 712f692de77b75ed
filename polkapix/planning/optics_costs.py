"""What a simulation's continuous sky adds to the costs of its jobs."""

from polkapix.planning.costs import Size, job_cost
from polkapix.planning.tasks import Cost
from polkapix.simulation.continuous import grid_rows

# For each sample: on a ring that repeats its circle, and at most on any other path.
_ON_A_CIRCLE_S, _ON_A_PATH_S = 6e-8, 4e-7
_BYTES_A_SAMPLE = 150


def _grid_bytes(lmax: int) -> float:
    return 24 * grid_rows(lmax) ** 2


def continuous_sky(size: Size, nside: int, lmax: int) -> Cost:
    npix, grid = 12 * nside**2, _grid_bytes(lmax)
    galaxy = 1800 * min(max(lmax / 1.5, 128), 512) ** 2
    memory = galaxy + 2.3 * grid + 48 * lmax**2 + 36 * npix
    seconds = 1e-9 * lmax**3 + 5e-8 * grid + 1e-6 * max(npix, 12 * lmax**2)
    return job_cost(memory, seconds, size.threads(grid / 100), grid + 12 * npix)


def observing(
    cost: Cost, size: Size, share: float, lmax: int, skies: int, precessing: bool
) -> Cost:
    """`cost` is that of a job which sees a share of all samples on a sky of pixels."""
    memory = skies * _grid_bytes(lmax) + _BYTES_A_SAMPLE * size.samples / size.ring_count
    seconds = share * size.samples * (_ON_A_PATH_S if precessing else _ON_A_CIRCLE_S)
    return cost._replace(
        memory_mb=cost.memory_mb + int(memory / 1e6), seconds=cost.seconds + seconds
    )
