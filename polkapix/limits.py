"""Sizes beyond which polkapix refuses at once. Each is well above real use."""

from numbers import Integral

from polkapix.errors import PolkapixError

MAX_NSIDE = 8192
MAX_DETECTORS = 8192
MAX_RINGS = 1_000_000
MAX_RANKS = 4096
# Of all detectors together, on one rank.
MAX_SHORT_BASELINES = 200_000_000
MAX_GAIN_STEPS = 128
MAX_TEMPLATES = 32
MAX_REALIZATIONS = 100_000
# Rows of a dense matrix.
MAX_DENSE_SIZE = 30_000
# Up to this many entries, a realization's noise is drawn once and held; beyond it, at each pass.
MOST_HELD_ENTRIES = 100_000_000
# Beyond these, the errors of gains and amplitudes come from own blocks and shared modes.
MOST_EXACT_DETECTORS = 12
# Beyond so many short baselines, eight solves at once would take more memory than the entries do.
MOST_IN_LANES = 4_000_000


def checked_nside(nside: object, name: str = "nside") -> int:
    whole = int(nside) if isinstance(nside, Integral) and not isinstance(nside, bool) else 0
    if not 1 <= whole <= MAX_NSIDE or whole & (whole - 1):
        raise PolkapixError(f"{name} must be a power of 2 from 1 to {MAX_NSIDE}, not {nside!r}")
    return whole
