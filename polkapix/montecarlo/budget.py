"""The budget: how far one fault, fitted or not, moves the map of the same sky and noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.montecarlo.draws import Draw
from polkapix.montecarlo.estimator import Estimator
from polkapix.montecarlo.transfer import Analyse
from polkapix.products.maps import SkyMap
from polkapix.products.spectra import residual_map


@dataclass(frozen=True)
class BudgetShare:
    """One realization's spectra, in the order of SPECTRA. `refusal` says why a fit failed."""

    index: int
    unfitted: np.ndarray | None = field(default=None, repr=False)
    fitted: np.ndarray | None = field(default=None, repr=False)
    refusal: str = ""


def noise_shares(
    analyse: Analyse, draws: Sequence[Draw], estimator: Estimator
) -> list[BudgetShare]:
    """All the noise in the map, the white part too."""
    noises = _changes(analyse, draws)
    return [BudgetShare(d.index, estimator.spectra(n)) for d, n in zip(draws, noises, strict=True)]


def fault_shares(
    unfitted: Analyse, draws: Sequence[Draw], estimator: Estimator, fitted: Analyse | None
) -> list[BudgetShare]:
    """Each is beyond the noise that the map has with no fault and no fit for it. So `fitted` holds
    the noise that the fit adds."""
    shares = [BudgetShare(draw.index) for draw in draws]
    try:
        noises = [each.iqu for each in _changes(unfitted, [draw.faultless for draw in draws])]
        for case, analyse in {"unfitted": unfitted, "fitted": fitted}.items():
            for k, change in enumerate(_changes(analyse, draws) if analyse else ()):
                spectra: Any = estimator.spectra(residual_map(change, noises[k]))
                shares[k] = replace(shares[k], **{case: spectra})
    except PolkapixError as error:
        return [replace(share, refusal=str(error)) for share in shares]
    return shares


def _changes(analyse: Analyse, draws: Sequence[Draw]) -> Iterator[SkyMap]:
    """What their noise and faults add to the maps of their skies."""
    quiet = analyse([draw.faultless for draw in draws], False)
    for made, sound in zip(analyse(draws, True), quiet, strict=True):
        yield residual_map(made, sound.iqu)
