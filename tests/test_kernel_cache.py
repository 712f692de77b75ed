import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import polkapix
from polkapix.kernels.fingerprint import fingerprint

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


DIPOLE_AND_SUM = """
import numpy as np
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store
from polkapix.sphere.dipole import dipoles

@kernel
def add(rows):
    store(rows, 0, load(rows, 0) + load(rows, 1))

out, rows = np.zeros((3, 1)), np.full((2, 8), 3.0)
dipoles(np.eye(3)[:, :1].copy(), np.zeros((3, 1)), np.array([1e-3, 0, 0]), *out)
add(rows)
print(out[0, 0], rows[0, 0], *(sum(k.stats.cache_hits.values()) for k in (dipoles, add)))
"""


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_an_upgrade_recompiles_what_it_changes_and_nothing_else(tmp_path):
    package = shutil.copytree(
        Path(polkapix.__file__).parent,
        tmp_path / "polkapix",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (tmp_path / "program.py").write_text(DIPOLE_AND_SUM)

    def run():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        printed = subprocess.check_output([sys.executable, "-B", tmp_path / "program.py"], env=env)
        return [float(word) for word in printed.split()]

    dipole, *rest = run()
    assert rest == [6, 0, 0]

    edit(package / "sphere/dipole.py", "@inlined", "def unrelated():\n    pass\n\n\n@inlined")
    edit(package / "kernels/lanes.py", "LANES = 8", "# A comment.\nLANES = 8")
    assert run() == [dipole, 6, 1, 1]

    edit(package / "sphere/solar.py", "\nT_CMB = ", "\nT_CMB = 2 * ")
    edit(package / "kernels/lanes.py", 'operator.add, "fadd"', 'operator.add, "fmul"')
    assert run() == [2 * dipole, 9, 0, 0]


CONSTANTS = """
from enum import IntEnum
from typing import NamedTuple
import numpy as np
from polkapix.kernels.compiled import inlined

NAMED, ATTRIBUTE, DEEP, INNER, DEFAULT, UNUSED = 1, 2, 3, 4, 5, 6
TABLE = np.zeros(2000)
TABLE[1000] = 7
NESTED = (1, (8,))

class Pair(NamedTuple):
    first: int
    second: int

class Kind(IntEnum):
    ONE = 9

def adding(amount):
    @inlined
    def add(x):
        return x + amount
    return add

enclosing = adding(10)

@inlined
def helper(x, y=DEFAULT):
    return x * DEEP + y + 11
"""
KERNEL = """
import made_constants
from made_constants import *
from polkapix.kernels.compiled import kernel

@kernel
def total(pair):
    inner = [INNER for _ in range(1)][0] + helper(x=pair.first, y=0) + helper(1) + enclosing(1)
    return NAMED + made_constants.ATTRIBUTE + inner + TABLE[1000] + NESTED[1][0] + Kind.ONE.value
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Imports the two modules afresh, with a replacement made in their text."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def install(old="", new=""):
        assert old in CONSTANTS + KERNEL
        for name, text in {"made_constants": CONSTANTS, "made_kernel": KERNEL}.items():
            module = type(sys)(name)
            monkeypatch.setitem(sys.modules, name, module)
            exec(text.replace(old, new), vars(module))
        return module

    return install


def key(module):
    return fingerprint(module.total, (numba.typeof(module.Pair(1, 2)),))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 1, 2,", "= 1.0, 2,"),
        (" 2, 3,", " 0, 3,"),
        (" 3, 4,", " 0, 4,"),
        (" 4, 5,", " 0, 5,"),
        (" 5, 6", " 0, 6"),
        ("= 7", "= 0"),
        ("(8,)", "(0,)"),
        ("= 9", "= 0"),
        ("(10)", "(0)"),
        ("+ 11", "+ 12"),
        ("x * DEEP", "x / DEEP"),
        ("x=pair.first, y=0", "y=pair.first, x=0"),
        ("first: int\n    second: int", "second: int\n    first: int"),
    ],
)
def test_all_that_a_kernel_reaches_is_in_its_key(install, old, new):
    assert key(install()) != key(install(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" 5, 6", " 5, 0"),
        ("    return x * DEEP", "    # A comment.\n    return x * DEEP"),
        ("    return x * DEEP", '    "A docstring."\n    return x * DEEP'),
        ("second: int", "second: int\n    def method(self): pass"),
    ],
)
def test_what_it_cannot_reach_is_not(install, old, new):
    assert key(install()) == key(install(old, new))


def test_a_constant_that_is_changed_in_a_running_program_is_not_kept(install, tmp_path):
    module = install()
    module.total(module.Pair(1, 2))
    sys.modules["made_constants"].DEEP = 0
    module.total(module.Pair(1.0, 2.0))
    assert len(list(tmp_path.glob("polkapix/*"))) == 1


def test_every_kernel_can_be_kept():
    found = pkgutil.walk_packages(polkapix.__path__, "polkapix.")
    names = [
        m.name
        for m in found
        if "@kernel" in Path(m.module_finder.find_spec(m.name).origin).read_text()
    ]
    kernels = {
        value
        for name in names
        for value in vars(importlib.import_module(name)).values()
        if numba.extending.is_jitted(value)
    }
    assert len({fingerprint(kernel, ()) for kernel in kernels}) == len(kernels) > 50
