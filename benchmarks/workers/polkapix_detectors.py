"""Fits on focal_plane.py: `python -m ... FOLDER JSON`. The folder keeps each detector's rings."""

import importlib
import json
import pickle
import sys
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import healpy
import numpy as np

import polkapix
from benchmarks.reference import flight_script
from benchmarks.workers.measure import resident_bytes, start_counting_memory
from polkapix.fit import errors
from polkapix.fit.joint import JointFit
from polkapix.rings.rings import Rings

_BASELINE_S, _BANDPASS = 4, 0.01


def observed(
    folder: Path, count: int, precessing: bool, bandpass: float
) -> tuple[list[Rings], dict]:
    kept = folder / f"{count}_{precessing}_{bandpass}.pickle"
    if not kept.exists():
        nside, plane = flight_script().NSIDE, importlib.import_module("focal_plane")
        shared, truth, each = plane.simulate(count, precessing, bandpass=bandpass)
        rings = []
        for name, gain, own in zip(truth["names"], truth["gains"], each, strict=True):
            timeline = polkapix.Timeline(**shared, **own, frame="galactic")
            detector = polkapix.Detector(name, 1.0, truth["sigma"] * gain, gain)
            length = _BASELINE_S if precessing else None
            rings.append(polkapix.make_rings(timeline, detector, nside, baseline_s=length))
        kept.write_bytes(pickle.dumps((rings, truth)))
    return pickle.loads(kept.read_bytes())


def measure(
    folder: Path,
    count: int,
    precessing: bool = False,
    templates: bool = False,
    method: str = "joint",
    gain_steps: int = 1,
    exact: bool = False,
) -> dict[str, Any]:
    rings, truth = observed(folder, count, precessing, _BANDPASS * templates)
    options: dict[str, Any] = {"method": method, "gain_steps": gain_steps}
    if precessing:
        options["noise"] = {"alpha": truth["slope"], "f_knee": truth["knee"]}
    if templates:
        dust = {"kind": "sky", "map": healpy.reorder(truth["dust"], r2n=True)}
        options["templates"] = [dust, "angle", "efficiency", "lag"]
    if method != "none":  # Gains start from 1, up to 5% off.
        for each in rings:
            object.__setattr__(each.detector, "gain", 1.0)
    polkapix.calibrate(rings[:4], **options | {"gain_steps": 1})  # Loads the kernels.
    with_errors, of_errors = JointFit.with_errors, []

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        found = with_errors(*arguments)
        of_errors.append(time.process_time() - start)
        return found

    most = count if exact else errors.MOST_EXACT_DETECTORS
    with (
        patch.object(errors, "MOST_EXACT_DETECTORS", most),
        patch.object(JointFit, "with_errors", timed),
    ):
        before, start = start_counting_memory(), time.process_time()
        found = polkapix.calibrate(rings, **options)
    seconds, extra = time.process_time() - start, resident_bytes("VmHWM") - before
    stated = [found.gains.error, *(each.error for each in found.templates.values())]
    return {
        "seconds": seconds,
        "of_errors": sum(of_errors),
        "extra_bytes": extra,
        "iterations": found.iterations,
        "miss": float(np.abs(found.gains.value / truth["gains"][:, None] - 1).max()),
        "errors": np.concatenate(stated, axis=None).tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(Path(sys.argv[1]), **json.loads(sys.argv[2]))))
