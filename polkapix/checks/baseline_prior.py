"""Whether short baselines stay within their prior. What breaks it is smeared over the map."""

import numpy as np

from polkapix.checks.check import Check
from polkapix.solve.iteration import Solution
from polkapix.solve.offsets import Destriper
from polkapix.solve.short_baselines import ShortBaselines

# Under a true prior, the χ² of the fitted baselines is below 1 for each.
_MOST_CHI_SQUARE, _BY_CHANCE = 2.0, 50.0


def check_baselines(destriper: Destriper, solution: Solution) -> list[Check]:
    """Nothing without short baselines."""
    terms, levels = destriper.terms, solution.offsets.harmonics
    if levels is None or not isinstance(terms, ShortBaselines):
        return []
    rows, gains = terms.runs["row"], solution.gains
    weight = gains.weight(destriper.sky.entries.nside) * (solution.offsets.group >= 0)
    cost = np.bincount(rows, terms.prior_costs(weight, levels), weight.size)
    count = np.bincount(rows, terms.runs["last"] - terms.runs["first"], weight.size)
    if not (broken := cost > _MOST_CHI_SQUARE * count + _BY_CHANCE).any():
        return [Check.ok("baselines", "The short baselines vary no more than their prior allows.")]
    message = (
        f"The short baselines have {cost[broken].sum() / count[broken].sum():.3g} times the "
        f"variance that their prior allows, in {solution.baselines.describe(broken)}. This "
        "distorts the map and the gains. If the signal jumps, start a new ring number there. If "
        "the noise was given, have it measured. Otherwise mask the bright sky, or raise the nside."
    )
    return [Check.warning("baselines", message)]
