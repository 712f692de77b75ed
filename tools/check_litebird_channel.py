"""Compare our pointing, gains and map with what tools/write_litebird_channel.py wrote.

cd FOLDER && polkapix run && python /path/to/tools/check_litebird_channel.py [OUTPUT]
"""

import csv
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import yaml

from polkapix.config.inputs import TimelineFiles
from polkapix.readers.read import read_timeline

ARCSEC = np.radians(1 / 3600)
LIMITS = {"direction (arcsec)": 0.01, "polarizer (arcsec)": 0.01, "gain": 1e-6, "map (K)": 1e-8}


def pointing_errors() -> np.ndarray:
    """The largest of the direction and of ψ, over every detector of every file."""
    settings, worst = (
        TimelineFiles(**yaml.safe_load(Path("config.yaml").read_text())["timelines"]),
        [],
    )
    for path in Path("tod").glob("*.h5"):
        own = dict(np.load(path.with_suffix(".npz")))
        some = slice(None, None, int(own["stride"]))
        for name, angle, pointing in zip(
            own["names"], own["angles"], own["pointings"], strict=True
        ):
            (line,), (theta, phi, psi) = read_timeline(settings, (str(path),), name), pointing.T
            miss = hp.ang2vec(line.theta[some], line.phi[some]) - hp.ang2vec(theta, phi)
            turn = line.psi[some] - (psi + 2 * own["plate"] - angle)
            worst.append([np.linalg.norm(miss, axis=1).max(), np.abs(np.sin(turn)).max()])
    return np.max(worst, axis=0) / ARCSEC


def result_errors(output: Path) -> tuple[float, float]:
    """The largest of the gains, and of I, Q and U in any pixel. The mean of I is arbitrary."""
    truth = np.load("truth.npz")
    with (output / "gains.csv").open() as file:
        found = {row["detector"]: float(row["gain"]) for row in csv.DictReader(file)}
    ratio = [found[name] for name in truth["names"]] / truth["gains"]
    miss = hp.read_map(output / "map.fits", field=(0, 1, 2), nest=True, dtype=float) - truth["sky"]
    miss[0] -= miss[0].mean()
    return np.abs(ratio - 1).max(), np.abs(miss).max()


if __name__ == "__main__":
    errors = *pointing_errors(), *result_errors(Path(sys.argv[1] if sys.argv[1:] else "results"))
    for (name, limit), error in zip(LIMITS.items(), errors, strict=True):
        print(f"{name}: off by {error:.2g} at most, where {limit:g} is allowed")
    sys.exit(not np.less(errors, list(LIMITS.values())).all())
