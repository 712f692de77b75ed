"""What all the realizations of a campaign share."""

from dataclasses import dataclass, field

import numpy as np

from polkapix.analysis.monte_carlo import Realization
from polkapix.rings.ringset import Baselines
from polkapix.solve.gains import Gains

RESPONSE_FILE, TABLES_FOLDER = "response.arrays", "tables"


@dataclass(frozen=True)
class GainResponse:
    """The steps of gains and amplitudes are `inverse` (columnsᵀN⁻¹n − `response`ᵀ ΓᵀN⁻¹Zn).

    In the form `joint`, Z also acts on the first n, and Γ and Z are the calibration's.
    In `per_detector`, the column holds its own Z, and Γ and Z are destriping's. With no such stage,
    `response` is what the column gets of each ring's mean.
    In `explicit`, each step has a column of its own, which holds all of that but its scale.
    covariance: of the relative steps; NaN for what is not fitted.
    moments: the signal's `pixel_moments`, if templates are fitted.
    """

    form: str
    inverse: np.ndarray = field(repr=False)
    response: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)
    moments: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Probe:
    """For `diagnostics.spin_noise_ratio`, by baseline: the signal's share, and the white level.

    shared: whether one detector's noise reaches the others' gains.
    by_gain: what each gain's error takes from `along`, where the fit does not make that small.
    """

    shared: bool
    polarized: bool
    along: np.ndarray = field(repr=False)
    white: np.ndarray = field(repr=False)
    by_gain: np.ndarray | None = field(repr=False)


@dataclass(frozen=True)
class Projection:
    """One map of the signal alone, in single precision: the whole, or a part of a split.

    chosen: its baselines. weight: theirs, per sample.
    residual: the map, less one made with the true gains and offsets.
    coupling: ΓᵀN⁻¹ZJ, if it solves offsets of its own.
    """

    chosen: np.ndarray = field(repr=False)
    weight: np.ndarray = field(repr=False)
    iqu: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    hits: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)
    coupling: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Reference:
    """The map that a residual is taken from, where its gains are too unlike the solved ones for
    the white noise to cancel. `weight` holds the ratio of those gains."""

    weight: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Response:
    """`record` is the realization that has no noise, and `gains` are those that it solved with.

    The columns J are what gains and free templates multiply, less their `means` by baseline.
    scale: by baseline, the r.m.s. of a calibrated sample.
    noise_nside, terms_nside: where the noise is drawn, and where terms are taken out for a map.
    coupling: ΓᵀN⁻¹ZJ for destriping; None if the true offsets stand in for that stage.
    parts: of each split in turn.
    """

    record: Realization
    baselines: Baselines = field(repr=False)
    gains: Gains
    scale: np.ndarray = field(repr=False)
    means: np.ndarray = field(repr=False)
    noise_nside: int
    terms_nside: int
    frame: str
    coupling: np.ndarray | None = field(repr=False)
    fit: GainResponse | None
    probe: Probe | None
    whole: Projection | None
    reference: Reference | None
    parts: tuple[Projection, ...]
