"""Calibrated I, Q, U maps from a scanning satellite's timelines (Tristram et al. 2011)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polkapix.errors import PolkapixError
from polkapix.version import __version__

if TYPE_CHECKING:
    from polkapix.api import calibrate, destripe, project, write_map
    from polkapix.notebook import open_results, read_timelines, simulate
    from polkapix.ring_making import make_rings
    from polkapix.timelines.detector import Detector
    from polkapix.timelines.timeline import Timeline

__all__ = [
    "Detector",
    "PolkapixError",
    "Timeline",
    "__version__",
    "calibrate",
    "destripe",
    "make_rings",
    "open_results",
    "project",
    "read_timelines",
    "simulate",
    "write_map",
]

# Imported on first use, so that the Snakefile and short jobs do not pay for numba.
_HOMES = {
    "Detector": "timelines.detector",
    "Timeline": "timelines.timeline",
    "make_rings": "ring_making",
    "read_timelines": "notebook",
    "simulate": "notebook",
    "open_results": "notebook",
    "calibrate": "api",
    "destripe": "api",
    "project": "api",
    "write_map": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polkapix' has no attribute {name!r}")
    return getattr(import_module(f"polkapix.{_HOMES[name]}"), name)
