"""Tables of results as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polkapix.atomic import atomic_path


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep their full precision."""
    with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [v.item() if isinstance(v, np.generic) else v for v in row] for row in rows
        )


def read_csv(path: Path) -> list[list[str]]:
    """A table that `write_csv` wrote, with its header first."""
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))
