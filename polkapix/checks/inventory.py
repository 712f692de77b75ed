"""What a solution left out, cut or weighted down, and how well its templates are fixed."""

from itertools import combinations

import numpy as np

from polkapix.checks.check import Check
from polkapix.errors import listing
from polkapix.fit.iteration import Calibration, Solution
from polkapix.weights.loudness import unusual_rings

# The share of an amplitude's variance that it owes to another template.
_MIMICRY = 0.95


def check_left_out(solution: Solution) -> list[Check]:
    ring_list, gains, group = solution.ring_list, solution.gains, solution.offsets.group
    table, notes = ring_list.table, []
    dead = ring_list.by_detector(table["hits"]) == 0
    for d, name in enumerate(ring_list.names):
        if dead[d]:
            notes.append(f"{name} has no usable sample, and is left out.")
        if count := table["not_finite"][ring_list.of(d)].sum():
            notes.append(f"{name}: dropped {count} unflagged samples that are NaN or infinite.")
    alive = ~dead[ring_list.detector]
    if (stuck := alive & (table["stuck"] > 0)).any():
        notes.append(f"Dropped as dead, their signal being constant: {ring_list.describe(stuck)}.")
    if (frozen := table["frozen"] > 0).any():
        notes.append(
            f"Dropped {table['frozen'].sum()} unflagged samples in which the signal sticks at one "
            f"value, such as 0: {ring_list.describe(frozen)}. Flag them, and this warning ends."
        )
    if (unfixed := np.isnan(gains.value) & ~dead[:, None]).any():
        notes.append(
            f"The data cannot fix the gain of {gains.describe(unfixed)}: no usable entry. "
            "Those rings are left out."
        )
    if (lost := alive & (group < 0) & np.isfinite(gains.of_ring) & ~stuck).any():
        notes.append(f"No usable entry, so no offset, and left out: {ring_list.describe(lost)}.")
    if group.max() > 0:
        notes.append(
            f"{group.max()} groups of rings share no pixel with the rest, so each has its own "
            f"arbitrary zero level in the map: {ring_list.describe(group > 0)}."
        )
    found = [Check.warning("left_out", note) for note in notes]
    return found or [Check.ok("left_out", "Nothing but flagged samples was left out.")]


def check_spikes(solution: Solution) -> Check:
    ring_list = solution.ring_list
    counts = ring_list.by_detector(ring_list.table["spikes"]).astype(int)
    if not counts.any():
        return Check.ok("spikes", "No sample was cut as a spike.")
    named = listing(f"{n} of {name}" for name, n in zip(ring_list.names, counts, strict=True) if n)
    message = (
        f"Cut {counts.sum()} unflagged samples as spikes, such as glitches or fill values: "
        f"{named}. offsets.fits counts them by ring. To keep them, set rings.cut_spikes: false."
    )
    return Check.warning("spikes", message)


def check_jumps(solution: Solution) -> Check:
    ring_list = solution.ring_list
    if not (jumps := ring_list.table["jumps"]).any():
        return Check.ok("jumps", "No jump was found inside a ring.")
    message = (
        f"The signal's level jumps {jumps.sum()} time{'s' * int(jumps.sum() > 1)}, first at "
        f"{ring_list.table['jump_time'][jumps > 0, 0].min():.1f} s, and a new free level starts "
        f"at each jump: {ring_list.describe(jumps > 0)}. Start a new ring number there, and this "
        "warning ends."
    )
    return Check.warning("jumps", message)


def check_weights(solution: Solution) -> Check:
    variances, ring_list = solution.gains.variances, solution.ring_list
    if variances is None:
        return Check.ok("ring_weights", "Each detector's rings have one weight, as asked.")
    notes, relative = [], variances.relative
    tables = (ring_list.table[ring_list.of(d)] for d in range(len(ring_list.names)))
    unusual = np.concatenate([unusual_rings(table) for table in tables])
    if (unlike := unusual & (relative != 1) & (solution.offsets.group >= 0)).any():
        low, high = np.sqrt([relative[unlike].min(), relative[unlike].max()])
        notes.append(
            f"{unlike.sum()} rings are outliers in their noise, at {low:.2g} to {high:.2g} times "
            f"their detector's sigma, and each is weighted by its own: "
            f"{ring_list.describe(unlike)}."
        )
    if variances.low_pass.any():
        notes.append(
            f"Neighbouring samples of {listing(np.array(ring_list.names)[variances.low_pass])} "
            "share their noise, and the weights and variances allow for it."
        )
    if not notes:
        return Check.ok("ring_weights", "All of a detector's rings are equally noisy.")
    off = "To turn this off, set destriping.robust_weights: false."
    return Check.warning("ring_weights", " ".join([*notes, off]))


def check_templates(solution: Solution, calibration: Calibration | None) -> list[Check]:
    free = [fitted for fitted in solution.templates.values() if fitted.is_free]
    if not free or solution.covariance is None:
        return []
    masked = calibration is not None and calibration.destriper.sky.mask is not None
    notes = [
        f"The data fix the template {fitted.name} only to {np.nanmax(fitted.error):.2g} "
        f"({fitted.template.unit}), so fitting it adds noise: "
        f"{'use a smaller calibration mask, or ' * masked}leave it out."
        for fitted in free
        if np.nanmax(fitted.error) > fitted.template.largest_error
    ]
    sizes = [solution.gains.value.size, *(fitted.error.size for fitted in free)]
    owner = np.repeat(np.arange(-1, len(free)), sizes)
    covariance = solution.covariance[: owner.size, : owner.size]
    error = np.sqrt(np.diag(covariance).clip(0))
    owner[~(error > 0)] = -1
    correlation = covariance / np.where((scale := np.outer(error, error)) > 0, scale, 1)
    for a, b in combinations(range(len(free)), 2):
        if _shared_variance(correlation, owner == a, owner == b) > _MIMICRY:
            notes.append(
                f"The templates {free[a].name} and {free[b].name} mimic each other, so only their "
                "sum is well fixed: leave one out."
            )
    found = [Check.warning("templates", note) for note in notes]
    return found or [Check.ok("templates", "The data fix each template, apart from the others.")]


def _shared_variance(correlation: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The largest canonical correlation of two sets of amplitudes, squared."""
    a, b = (np.linalg.pinv(correlation[np.ix_(s, s)], 1e-10, True) for s in (first, second))
    across = correlation[np.ix_(first, second)]
    return float(np.abs(np.linalg.eigvals(a @ across @ b @ across.T)).max(initial=0))
