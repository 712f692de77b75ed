import os
import subprocess
import sys

PROGRAM = """
import numpy as np, sys
from polkapix.simulation.random import fill_normal
out = np.empty(6, sys.argv[1])
fill_normal(1, 2, out)
print(sum(fill_normal.stats.cache_hits.values()), *out.round(4).astype("f4"))
"""


def together(cache, *variants):
    """Each variant is a type of array, and settings of numba."""
    started = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM, kind],
            env=os.environ | {"NUMBA_CACHE_DIR": str(cache)} | env,
            stdout=subprocess.PIPE,
            text=True,
        )
        for kind, env in variants
    ]
    return [process.communicate()[0].split() for process in started]


def test_signatures_and_processors_share_a_cache(tmp_path):
    variants = ("f8", {}), ("f4", {}), ("f8", {}), ("f8", {"NUMBA_CPU_NAME": "generic"})
    first = together(tmp_path, *variants)
    assert len(list(tmp_path.glob("polkapix/*"))) == 3
    assert together(tmp_path, *variants) == [["1", *first[0][1:]]] * 4

    for file in tmp_path.glob("polkapix/*"):
        file.write_bytes(file.read_bytes()[:100])
    assert together(tmp_path, variants[0]) == [["0", *first[0][1:]]]


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    ((hits, *values),) = together(tmp_path / "file", ("f8", {}))
    assert (hits, len(values)) == ("0", 6)
