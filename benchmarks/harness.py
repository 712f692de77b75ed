"""Running workers, each peer in an environment of its own, and printing tables."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def with_threads(count: int, checkout: Path = HERE.parent) -> dict[str, str]:
    return os.environ | dict.fromkeys(_THREAD_VARIABLES, str(count)) | {"PYTHONPATH": str(checkout)}


def peer_python(package: str) -> str:
    folder = HERE / ".envs" / package
    if not (folder / "installed").exists():
        print(f"Installing {package} in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        install = "-m", "pip", "install", "--quiet", "--constraint", HERE / "peers.txt"
        subprocess.run([folder / "bin" / "python", *install, package, "healpy"], check=True)
        (folder / "installed").touch()
    return str(folder / "bin" / "python")


def start(
    name: str,
    *arguments: object,
    python: str = sys.executable,
    threads: int = 1,
    checkout: Path = HERE.parent,
) -> subprocess.Popen:
    command = [python, "-m", f"benchmarks.workers.{name}", *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=checkout,
        env=with_threads(threads, checkout),
        stdout=subprocess.PIPE,
        text=True,
    )


def result(worker: subprocess.Popen) -> Any:
    printed, _ = worker.communicate()
    if worker.returncode:
        sys.exit(f"{worker.args} failed")
    return json.loads(printed.splitlines()[-1])


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, as the manual has it."""
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *cells]:
        print(f"| {' | '.join(row)} |")
