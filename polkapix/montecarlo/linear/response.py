"""What all the realizations of a campaign share."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polkapix.fit.offsets import Estimate
from polkapix.model.gains import Gains
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.scene import Scene
from polkapix.operators.design import Design
from polkapix.rings.ringset import RingList

RESPONSE_FILE, TABLES_FOLDER = "response.arrays", "tables"
# A response is wanted to 2% of its scatter, and the weakest modes converge last.
TOLERANCE = 1e-6


def entries_path(folder: Path, nside: int, half: int | None = None) -> Path:
    return folder / f"entries_{nside}{'' if half is None else f'_half{half}'}.arrays"


@dataclass(frozen=True)
class GainResponse:
    """How the gains and amplitudes follow the noise.

    design: the joint fit's J, or the calibrator's column under each detector's own Z.
    fitted: which unknowns are.
    ring_rows, rows: (ring terms, unknowns) and (unknowns, unknowns). Their products with the
        noise's sums add up to the steps. None if too many, and each realization is then solved.
    moved: (rings, gains), how the offsets follow each `per_detector` gain.
    """

    design: Design
    fitted: np.ndarray
    ring_rows: np.ndarray | None = field(repr=False, metadata={"along": "amplitudes"})
    rows: np.ndarray | None = field(repr=False)
    moved: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Probe:
    """For `diagnostics.spin_noise_ratio`: its column, with an amplitude in each ring.

    polarized: whether its residuals are free of Q and U.
    along, white: by ring, the signal's own product with the column, and the white level.
    """

    design: Design
    polarized: bool
    along: np.ndarray = field(repr=False)
    white: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Projection:
    """One map of the signal alone, in single precision: the whole, or a part of a split.

    weight: by ring, per sample.
    residual: the map, less one made with the true gains and offsets.
    """

    weight: np.ndarray = field(repr=False)
    iqu: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    hits: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Reference:
    """The map that a residual is taken from, where its gains are too unlike the solved ones for
    the white noise to cancel. `weight` holds the ratio of those gains."""

    weight: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Response:
    """`record` is the realization that has no noise, and `estimate` is what it was solved with.

    efficiency: by detector. scale: by ring, the r.m.s. of a calibrated sample.
    noise_nside, terms_nside: where the noise is drawn, and where terms are taken out for a map.
        A draw's signal is made at the finer of those two.
    parts: of each split in turn.
    truth, steps, scene: the `Campaign`'s true gains, first guess and scene.
    """

    record: Realization
    ring_list: RingList = field(repr=False)
    estimate: Estimate
    method: str
    calibrator: str
    efficiency: np.ndarray
    scale: np.ndarray = field(repr=False)
    noise_nside: int
    terms_nside: int
    frame: str
    fit: GainResponse | None
    probe: Probe | None
    whole: Projection | None
    reference: Reference | None
    parts: tuple[Projection, ...]
    truth: Gains = field(repr=False)
    steps: Gains = field(repr=False)
    scene: Scene | None
