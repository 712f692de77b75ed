"""The choices that must work in pairs, what is refused, and the rows that cover all other pairs.

A feature joins as a value in CHOICES, or as a new choice whose first value is what ROWS had before.
`python -m tests.pairs.choices` then prints the rows to add. Say in `missions.py` what the value
does to the timelines and to the configuration.
"""

import random
from itertools import combinations, product
from pathlib import Path

CHOICES = {
    "scan": ["circles", "precessing"],
    "plate": ["bare", "plate"],
    "terms": ["offsets", "harmonics", "baselines"],
    "noise": ["white", "gentle", "steep"],
    "flags": ["unflagged", "random", "regular"],
    "detectors": ["four", "two", "one"],
    "calibration": ["joint", "per_detector", "none"],
    "gain_steps": ["steady", "steps"],
    "templates": ["plain", "sky", "angle", "efficiency", "lag", "timeline"],
    "splits": ["whole", "odd_even", "half_mission", "half_ring", "survey", "detector_sets"],
    "campaign": ["once", "linear", "full", "linear_varied", "full_varied"],
    # `optical` has the beams' three faults, a bend, the zodiacal light and any plate's own signal.
    "optics": ["pixelated", "continuous", "optical"],
}
CHOICE_OF = {value: choice for choice, values in CHOICES.items() for value in values}

# The values that cannot go together, why not, and the key that `polkapix check` must name.
REFUSED = {
    ("precessing", "harmonics"): ("only a repeated circle has harmonics", "destriping.noise"),
    ("precessing", "lag"): ("the lag's filter acts on a circle's harmonics", "lag"),
    ("baselines", "lag"): ("a stretch is not a circle", "lag"),
    **{
        (terms, "per_detector"): ("the paper's estimator assumes white noise", "per_detector")
        for terms in ("harmonics", "baselines")
    },
    **{
        ("per_detector", kind): ("templates need a sky that all detectors share", "templates")
        for kind in (*CHOICES["templates"][1:], "optical")
    },
    ("per_detector", "steps"): ("the paper's estimator has one gain a detector", "gain_steps"),
    ("none", "steps"): ("no gain is fitted", "gain_steps"),
    ("one", "sky"): ("a bandpass that all detectors share is the sky's", "sky"),
    ("one", "angle"): ("an angle that all detectors share is the sky's", "angle"),
    ("one", "efficiency"): ("an efficiency that all share is the sky's", "efficiency"),
    ("one", "detector_sets"): ("one detector cannot be split in two", "sets"),
    **{
        ("precessing", "offsets", noise, method): ("such rings keep no times", "monte_carlo.noise")
        for noise in ("gentle", "steep")
        for method in CHOICES["campaign"][1:]
    },
}


class Row(dict):
    """By choice. One that the values leave out has its first."""

    def __init__(self, values):
        first = {choice: own[0] for choice, own in CHOICES.items()}
        super().__init__(first | {CHOICE_OF[value]: value for value in values})

    def has(self, *values):
        return set(values) <= set(self.values())

    @property
    def name(self):
        """Its values other than the first ones, so that a new choice changes no name or seed."""
        return "-".join(v for choice, v in self.items() if v != CHOICES[choice][0]) or "first"

    @property
    def is_refused(self):
        return any(self.has(*values) for values in REFUSED)

    @property
    def pairs(self):
        return set(combinations(self.values(), 2))


ROWS = [Row(line.split()) for line in (Path(__file__).parent / "rows.txt").read_text().splitlines()]


def uncovered(rows):
    """The pairs that are neither refused themselves, nor in a row that runs."""
    pairs = {pair for a, b in combinations(CHOICES.values(), 2) for pair in product(a, b)}
    return pairs.difference(REFUSED, *(row.pairs for row in rows if not row.is_refused))


def completion(rows, seed=0):
    """Rows that cover the remaining pairs, each the best of many random ones."""
    rng, left, added = random.Random(seed), uncovered(rows), []
    while left:
        drawn = (
            Row([*map(rng.choice, CHOICES.values()), *pair])
            for pair in rng.choices(sorted(left), k=2000)
        )
        if not (running := [row for row in drawn if not row.is_refused]):
            raise ValueError(f"no row can hold {sorted(left)}: list them in REFUSED")
        added.append(max(running, key=lambda row: len(row.pairs & left)))
        left -= added[-1].pairs
    return added


def as_text(rows):
    widths = [max(map(len, values)) for values in CHOICES.values()]
    return "\n".join(" ".join(map(str.ljust, row.values(), widths)).rstrip() for row in rows)


if __name__ == "__main__":
    print(as_text(completion(ROWS)))
