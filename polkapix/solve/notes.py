"""What a solution left out, in words."""

import numpy as np

from polkapix.solve.diagnostics import Diagnostics
from polkapix.solve.iteration import Solution


def solution_notes(solution: Solution, diagnostics: Diagnostics | None = None) -> list[str]:
    baselines, gains, group = solution.baselines, solution.gains, solution.offsets.group
    table, notes = baselines.table, []
    dead = baselines.by_detector(table["hits"]) == 0
    for d, name in enumerate(baselines.names):
        if dead[d]:
            notes.append(f"{name} has no usable sample, and is left out.")
        if count := table["not_finite"][baselines.of(d)].sum():
            notes.append(f"{name}: dropped {count} unflagged samples that are NaN or infinite.")
    alive = ~dead[baselines.detector]
    if (stuck := alive & (table["stuck"] > 0)).any():
        notes.append(f"Dropped as dead, their signal being constant: {baselines.describe(stuck)}.")
    if (unfixed := np.isnan(gains.value) & ~dead[:, None]).any():
        notes.append(
            f"The data cannot fix the gain of {gains.describe(unfixed)}: no usable entry. "
            "Those rings are left out."
        )
    if (lost := alive & (group < 0) & np.isfinite(gains.of_baseline) & ~stuck).any():
        notes.append(f"No usable entry, so no offset, and left out: {baselines.describe(lost)}.")
    if group.max() > 0:
        notes.append(
            f"{group.max()} groups of rings share no pixel with the rest, so each has its own "
            f"arbitrary zero level in the map: {baselines.describe(group > 0)}."
        )
    if diagnostics and diagnostics.outlier.any():
        notes.append(f"Outliers in χ², kept in the map: {baselines.describe(diagnostics.outlier)}.")
    return notes
