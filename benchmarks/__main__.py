"""python -m benchmarks [NAME ...]. Run nothing else meanwhile."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import against_peers, many_files, scaling, workflow_runs

BENCHMARKS = {
    "peers": against_peers.destriping,
    "kernels": against_peers.kernels,
    "threads": scaling.threads,
    "size": scaling.size,
    "monte_carlo": workflow_runs.monte_carlo,
    "planck": workflow_runs.planck,
    "files": many_files.many_files,
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; the first two by default"
)
parser.add_argument("--stages", type=Path, metavar="OUTPUT", help="tabulate a finished run instead")
chosen = parser.parse_args()
if unknown := set(chosen.names) - set(BENCHMARKS):
    parser.error(f"no benchmark is named {', '.join(unknown)}")
if chosen.stages:
    workflow_runs.by_stage(chosen.stages)
for name in chosen.names or ([] if chosen.stages else ["peers", "kernels"]):
    with tempfile.TemporaryDirectory() as scratch:
        BENCHMARKS[name](Path(scratch))
