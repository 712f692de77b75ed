"""What the maps leave out."""

from collections.abc import Sequence

from polkapix.checks.check import Check
from polkapix.errors import listing
from polkapix.fit.iteration import Solution
from polkapix.products.maps import SkyMap

_MOST_UNSOLVED = 0.05


def check_solved(sky: SkyMap) -> Check:
    share = 1 - sky.solved[0].sum() / max((sky.hits > 0).sum(), 1)
    found = f"{share:.0%} of the pixels with samples are unsolved"
    if share <= _MOST_UNSOLVED:
        return Check.ok("unsolved", f"{found}.")
    message = (
        f"{found}, even in I, since they are seen at too few angles to separate I, Q and U. Add "
        "detectors at other angles, lower maps.nside, or set maps.polarization: false."
    )
    return Check.warning("unsolved", message)


def check_null_maps(solution: Solution, sharing: Sequence[str]) -> list[Check]:
    """`sharing` names the splits that take the full run's offsets."""
    if not sharing or solution.offsets.within is None:
        return []
    message = (
        f"The parts of {listing(sharing)} share the drifts that the full run fitted to both, so "
        "a null map lacks most of the map's noise at low multipoles. To keep that noise, give "
        "each split offsets: own, or set maps.split_offsets: own."
    )
    return [Check.warning("null_maps", message)]
