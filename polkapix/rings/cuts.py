"""Which samples stay out of the rings: spikes, and those that a horn's other detector drops."""

from collections.abc import Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from polkapix.rings.rings import Rings


class Binner(Protocol):
    """One detector during a stretch of rings. `dropped` marks samples to skip beside its own."""

    def unusable(self) -> np.ndarray:
        """Its samples that are flagged or not numbers."""

    def rings(self, dropped: np.ndarray | None) -> Rings:
        """These count the dropped samples as flagged."""

    def spikes(
        self, dropped: np.ndarray | None, table: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which samples of the table's uneven rings are spikes, and each ring's count of them."""


def cut_rings(binners: Sequence[Binner], cut_spikes: bool) -> list[Rings]:
    """The rings of detectors that were sampled together, with no sample that any of them drops."""
    together = len(binners) > 1
    dropped: list[np.ndarray | None] = [None]
    if together:
        # Each keeps the reason for its own faults, so that its counts name them.
        own = [binner.unusable() for binner in binners]
        anyones = reduce(np.logical_or, own)
        dropped = [anyones & ~faults for faults in own]
    made = [binner.rings(others) for binner, others in zip(binners, dropped, strict=True)]
    found = {
        d: binners[d].spikes(dropped[d], rings.table)
        for d, rings in enumerate(made)
        if cut_spikes and rings.table["uneven"].any()
    }
    if any(counts.any() for _, counts in found.values()):
        spikes = reduce(np.logical_or, (spike for spike, _ in found.values()))
        for d, others in enumerate(dropped):
            made[d] = binners[d].rings(spikes if others is None else spikes | others)
        for d, (_, counts) in found.items():
            made[d].table["spikes"] = counts
            made[d].table["flagged"] -= counts
    for rings in made:
        if together:
            rings.table["by_horn"] = True
        if not cut_spikes:
            rings.table["suspect_size"] = 0
    return made
