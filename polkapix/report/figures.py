"""The kinds of figure that several sections draw."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, Literal

import healpy.projector
import matplotlib
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.products.spectra import SPECTRA
from polkapix.sphere.resample import nside_of

MICRO = 1e6
_WIDTH_INCH = 12.0
_FINEST_DRAWN_NSIDE = 128
_PICTURE_WIDTH = 600

matplotlib.rcParams.update({"font.size": 10, "legend.fontsize": 8, "axes.titlesize": 10})


def plain(text: str) -> str:
    """A user's words, kept from being read as mathematics or as a hidden label."""
    return text.replace("$", r"\$").replace("_", "\N{WORD JOINER}_", text.startswith("_"))


def panels(
    rows: int, columns: int, height: float = 3.2, **shared: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure((_WIDTH_INCH, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


@cache
def _mollweide_pixels(nside: int) -> np.ndarray:
    """The pixel at each point of the picture, or −1. Longitude rises to the left."""
    projector = healpy.projector.MollweideProj(xsize=_PICTURE_WIDTH, flipconv="astro")
    numbers = np.arange(12 * nside**2, dtype=float)
    picture = projector.projmap(numbers, partial(healpy.vec2pix, nside, nest=True))
    return np.where(np.isfinite(picture), picture, -1).astype(int)


def _drawn(values: np.ndarray) -> np.ndarray:
    """With NaN for UNSEEN, and averaged so that a fine map's noise does not hide the rest."""
    nside = min(nside_of(values), _FINEST_DRAWN_NSIDE)
    values = values.reshape(12 * nside**2, -1)
    seen = np.abs(values) < -UNSEEN / 1e3
    total, count = np.where(seen, values, 0).sum(axis=1), seen.sum(axis=1)
    return np.divide(total, count, out=np.full(total.size, np.nan), where=count > 0)


def sky_figure(
    maps: Mapping[str, np.ndarray],
    unit: str | Sequence[str],
    scale: float = 1.0,
    colours: Literal["signed", "positive"] = "signed",
    columns: int = 3,
) -> Figure:
    """NESTED maps by title, times `scale`; grey where unsolved. Each may have its own unit."""
    rows = -(-len(maps) // columns)
    figure, axes = panels(rows, columns, _WIDTH_INCH / columns / 2 + 0.9)
    for axis in axes:
        axis.set_axis_off()
    units = [unit] * len(maps) if isinstance(unit, str) else unit
    for axis, (title, given), label in zip(axes, maps.items(), units, strict=False):
        values = _drawn(given) * scale
        values[values <= (0 if colours == "positive" else -np.inf)] = np.nan
        seen, pixels = values[np.isfinite(values)], _mollweide_pixels(nside_of(values))
        axis.set_title(plain(title) + ("" if seen.size else ": not solved"))
        axis.imshow(np.where(pixels >= 0, 0.7, np.nan), "gray", vmin=0, vmax=1, origin="lower")
        if not seen.size:
            continue
        if colours == "signed":
            limit = np.percentile(np.abs(seen), 99) or 1.0
            style = {"cmap": "RdBu_r", "norm": Normalize(-limit, limit)}
        else:
            low, high = np.percentile(seen, [2, 99.8])
            style = {
                "cmap": "viridis",
                "norm": (LogNorm if high > 10 * low else Normalize)(low, high),
            }
        picture = np.where(pixels >= 0, values[pixels], np.nan)
        image = axis.imshow(picture, origin="lower", **style)
        bar = figure.colorbar(image, location="bottom", shrink=0.7, aspect=30, pad=0.03)
        bar.set_label(label)
        bar.ax.tick_params(which="minor", labelbottom=False)
    return figure


def stokes_maps(sky: SkyMap, title: str = "") -> dict[str, np.ndarray]:
    return {f"{title} {name}".strip(): values for name, values in zip("IQU", sky.iqu, strict=True)}


def banded(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means over bands of multipoles that widen with ℓ, from ℓ = 1."""
    edges = np.unique(np.geomspace(1, spectra.shape[-1], 28).round().astype(int))
    sums = np.add.reduceat(spectra, edges[:-1], axis=-1)
    return (edges[:-1] + edges[1:] - 1) / 2, sums / np.diff(edges)


def draw_spectra(
    axes: np.ndarray,
    curves: Mapping[str, np.ndarray],
    white: np.ndarray,
    title: str = "",
) -> None:
    """One axis for each of the first SPECTRA."""
    for k, axis in enumerate(axes):
        if not any(np.isfinite(spectra[k]).any() for spectra in curves.values()):
            axis.set(title=f"{SPECTRA[k]}: not solved", xticks=[], yticks=[])
            continue
        for label, spectra in curves.items():
            ell, power = banded(spectra[k] * MICRO**2)
            defined = ell >= (2 if k else 1)
            axis.plot(ell[defined], power[defined], label=plain(label))
        if k < white.size:
            style = {"color": "k", "linestyle": "--", "linewidth": 1}
            axis.axhline(white[k] * MICRO**2, label="white noise", **style)
        positive = k < 3 and any((spectra[k] > 0).any() for spectra in curves.values())
        axis.set(xscale="log", yscale="log" if positive else "linear", xlabel="multipole ℓ")
        axis.set(title=f"{SPECTRA[k]}{': ' if title else ''}{title}", ylabel="$C_\\ell$ (µK²)")
        axis.tick_params(which="minor", labelbottom=False)
    if axes[0].lines:
        axes[0].legend()


def draw_matrix(axis: Any, matrix: np.ndarray, title: str, limit: float | None = None) -> float:
    """Colours span the off-diagonal values unless `limit` is given. Returns the limit."""
    off_diagonal = np.abs(matrix[~np.eye(len(matrix), dtype=bool)])
    limit = limit or (float(np.percentile(off_diagonal, 99.5)) if off_diagonal.any() else 1.0)
    image = axis.imshow(matrix, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
    axis.set(title=title, xlabel="bin of rings")
    axis.figure.colorbar(image, shrink=0.8)
    return limit


def correlation(covariance: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return covariance / np.outer(size, size)
