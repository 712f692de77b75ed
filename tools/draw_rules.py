"""Draw docs/figures/rules.svg from Snakemake's own graph of the rules. It needs Graphviz."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "rules.svg"
CONFIG = {
    "simulation": {},
    "destriping": {"mask": {"masked_fraction": 0.05}, "noise": "measured"},
    "calibration": {"mask": {"masked_fraction": 0.2}},
    "maps": {"splits": ["odd_even"]},
    "covariance": {"offsets": True},
    "monte_carlo": {"realizations": 1, "method": "linear"},
}
CAPTIONS = {
    "sky": "CMB and Galaxy",
    "timelines": "simulated, or yours",
    "rings": "samples by ring and pixel",
    "simulated_rings": "with no file between",
    "mask": "pixels to keep",
    "sorted_entries": "rings sorted by pixel",
    "first_guess": "noise and first gains",
    "offsets": "destripe",
    "calibrate": "fit the orbital dipole",
    "convergence": "again, until the gains settle",
    "solution": "gains.csv, offsets.fits",
    "noise": "noise.csv, for a prior",
    "map": "map.fits",
    "solar_dipole": "solar_dipole.csv",
    "split": "null maps",
    "covariance": "of offsets or map",
    "linearization": "the response to noise",
    "realizations": "batches of noise",
    "monte_carlo": "bias and scatter",
    "report": "report.html, checks.csv",
    "publish": "copy the results",
}
OPTIONAL = {"sky", "simulated_rings", "mask", "split", "covariance", "realizations", "monte_carlo"}
OPTIONAL |= {"linearization", "noise"}
WITHOUT_A_COMMAND = {"all", "replacement", "result", "reported_result"}
ITERATION = ["offsets", "calibrate", "convergence"]


def edges_of(config: dict) -> set[tuple[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_text(yaml.safe_dump(config))
        command = [sys.executable, "-m", "polkapix", "run", "--rulegraph"]
        graph = subprocess.check_output(command, cwd=folder, text=True)
    names = dict(re.findall(r'(\d+)\[label = "(\w+)"', graph))
    edges = {(names[a], names[b]) for a, b in re.findall(r"(\d+) -> (\d+)", graph)}
    return {edge for edge in edges if not set(edge) & WITHOUT_A_COMMAND}


def node(rule: str) -> str:
    label = f'<<b>{rule}</b><br/><font point-size="10">{CAPTIONS[rule]}</font>>'
    return f'{rule} [label={label}, fillcolor="{"#f4f4f4" if rule in OPTIONAL else "#cfe3f7"}"]'


def main() -> None:
    edges = edges_of(CONFIG) | edges_of(CONFIG | {"simulation": {"write_timelines": True}})
    arrows = "\n".join(f"{a} -> {b}" for a, b in sorted(edges) if a != "noise")
    # Only the arrows that no longer path implies.
    reduced = subprocess.check_output(["tred"], input=f"digraph {{{arrows}}}", text=True)
    lines = [
        'graph [bgcolor=white, fontname="Helvetica", fontsize=11, nodesep=0.25, ranksep=0.28]',
        'node [shape=box, style="rounded,filled", fontname="Helvetica", fontsize=12, color=gray60]',
        "edge [color=gray35, arrowsize=0.7]",
        *map(node, sorted({rule for edge in edges for rule in edge}, key=list(CAPTIONS).index)),
        f"{{rank=same; {'; '.join(ITERATION)}}}",
        *re.findall(r"\w+ -> \w+", reduced),
        "convergence -> offsets [style=dashed, constraint=false]",
        "noise -> offsets [style=dashed, constraint=false]",
    ]
    FIGURE.parent.mkdir(exist_ok=True)
    source = "digraph rules {\n" + "\n".join(lines) + "\n}"
    subprocess.run(["dot", "-Tsvg", "-o", FIGURE], input=source, text=True, check=True)


if __name__ == "__main__":
    main()
