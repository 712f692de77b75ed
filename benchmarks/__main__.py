"""python -m benchmarks [NAME ...]. Run nothing else meanwhile."""

import argparse
import inspect
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    against_peers,
    agreement,
    baselines,
    detectors,
    further_costs,
    many_files,
    noise_prior,
    ranks,
    released,
    scaling,
    whole_channel,
    workflow_runs,
)

BENCHMARKS: dict[str, Callable[..., None]] = {
    "peers": against_peers.destriping,
    "kernels": against_peers.kernels,
    "threads": scaling.threads,
    "size": scaling.size,
    "ranks": ranks.ranks,
    "monte_carlo": workflow_runs.monte_carlo,
    "further_costs": further_costs.further_costs,
    "planck": workflow_runs.planck,
    "files": many_files.many_files,
    "channel": whole_channel.whole_channel,
    "noise_accuracy": noise_prior.accuracy,
    "noise_speed": noise_prior.speed,
    "baselines": baselines.baselines,
    "detectors": detectors.detectors,
    "agreement": agreement.agreement,
    "released": released.released,
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; the first two by default"
)
parser.add_argument("--stages", type=Path, metavar="OUTPUT", help="tabulate a finished run instead")
parser.add_argument(
    "--without",
    action="append",
    choices=["toast", "pysanepic", "polkapix"],
    help="leave a program out of noise_accuracy, noise_speed or baselines; may be repeated",
)
parser.add_argument("--preset", help="of further_costs; the demo's by default")
parser.add_argument("--rings", type=int, help="of noise_speed; 320 give 2e7 samples")
parser.add_argument("--data", type=Path, help="keeps the data of baselines or detectors")
parser.add_argument(
    "--measured", action="store_true", help="have the workflow in baselines measure the noise"
)
chosen = parser.parse_args()
if unknown := set(chosen.names) - set(BENCHMARKS):
    parser.error(f"no benchmark is named {', '.join(unknown)}")
if chosen.stages:
    workflow_runs.by_stage(chosen.stages)
for name in chosen.names or ([] if chosen.stages else ["peers", "kernels"]):
    taken = inspect.signature(BENCHMARKS[name]).parameters
    options = {key: value for key, value in vars(chosen).items() if value and key in taken}
    with tempfile.TemporaryDirectory() as scratch:
        BENCHMARKS[name](Path(scratch), **options)
