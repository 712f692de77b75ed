"""How rings, pixels and memory are divided among ranks. None of this starts MPI."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polkapix.errors import PolkapixError
from polkapix.formats.archive import read_archive, write_archive
from polkapix.loading.configuration import parse_config
from polkapix.operators import ranks
from polkapix.operators.exchange import pixel_cuts
from polkapix.operators.shares import OWN, own_bounds
from polkapix.planning.run import Run
from polkapix.rings.rings import RING_ROW, bounds_of
from polkapix.rings.ringset import RingList
from tests.workflow.project import Project

CHANNEL = {
    "detectors": [{"name": f"143-{k}{arm}", "efficiency": 0.9} for k in range(6) for arm in "ab"],
    "simulation": {"scan": {"days": 900, "ring_step": 1, "sample_rate_hz": 180}},
    "rings": {"nside": 1024},
}


@contextmanager
def as_rank(index, count):
    with patch.object(ranks, "index", lambda: index), patch.object(ranks, "count", lambda: count):
        yield


@given(st.lists(st.sampled_from([1, 2, 50, 4000]), min_size=1, max_size=12), st.integers(1, 12))
def test_every_rank_has_rings_and_every_baseline_one_rank(lengths, count):
    table = np.zeros(len(lengths), RING_ROW)
    table["start"] = 1e4 * np.arange(len(lengths))
    table["stop"] = table["start"] + lengths - 0.5
    ring_list = RingList(("a",), np.array([0, len(lengths)]), table, 1.0)
    if count > len(lengths):
        with as_rank(0, count), pytest.raises(PolkapixError, match="use fewer"):
            OWN.rows(ring_list)
        return
    rows, held = [], []
    for index in range(count):
        with as_rank(index, count):
            rows.append(range(len(lengths))[OWN.rows(ring_list)])
            held.append(np.diff(own_bounds(ring_list)))
    assert all(rows) and [row for own in rows for row in own] == list(range(len(lengths)))
    assert np.sum(held, axis=0).tolist() == lengths
    assert max(map(sum, held)) <= sum(lengths) / count + count * max(lengths)


@given(st.integers(2, 20), st.sampled_from([1, 2, 8]), st.integers(0, 100))
def test_ranks_own_whole_patches_and_about_as_many_entries(count, cut_nside, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 30, 768) * (rng.random(768) < 0.7)
    pixels, patch_size = np.flatnonzero(counts), (8 // cut_nside) ** 2
    with as_rank(0, count):
        cuts = pixel_cuts(pixels, bounds_of(counts[pixels]), 8, cut_nside)
    assert (cuts[0], cuts[-1], len(cuts)) == (0, 768, count + 1)
    assert (np.diff(cuts) >= 0).all() and not (cuts % patch_size).any()
    largest_patch = counts.reshape(-1, patch_size).sum(axis=1).max()
    assert (
        np.diff(bounds_of(counts)[cuts]).max() <= counts.sum() / count + 2 * largest_patch + count
    )


def needs_of(**cluster):
    return Run(parse_config(CHANNEL | {"cluster": cluster})).needs


def test_auto_takes_the_fewest_ranks_that_fit_and_names_no_task_anew():
    whole, auto = needs_of(), needs_of(ranks="auto", memory_gb=32)
    assert whole.memory_gb > 100 and auto.memory_gb <= 32
    assert needs_of(ranks=auto.ranks - 1).memory_gb > 32
    assert auto.stages["map"].ranks == 1 < auto.stages["sorted_entries"].ranks
    assert auto.disk_gb == pytest.approx(whole.disk_gb)
    plans = [Run(parse_config(CHANNEL | {"cluster": {"ranks": n}})).plan for n in (1, 5)]
    assert plans[0].map.name == plans[1].map.name


def test_check_says_how_many_ranks_a_run_needs(tmp_path):
    room = {"memory_gb": 32, "disk_gb": 1e4}
    count = needs_of(ranks="auto", **room).ranks
    project = Project(tmp_path, CHANNEL | {"output": "out"}, cluster=room)
    project.here("check").assert_refused(f"cluster.ranks ({count} ranks of 32.0 GB would do)")
    outcome = project.configure(cluster={"ranks": "auto"}).here("check")
    assert outcome.code == 0 and f"needs {count} ranks" in outcome.text


@pytest.mark.parametrize("given", [0, -1, 2.5, "many", 5000, [2]])
def test_a_wrong_count_of_ranks_is_refused(given):
    with pytest.raises(PolkapixError, match=r"cluster\.ranks.*give auto"):
        parse_config(CHANNEL | {"cluster": {"ranks": given}})


def test_a_file_larger_than_the_memory_can_be_mapped(tmp_path):
    write_archive(path := tmp_path / "large.arrays", {"first": np.arange(3)})
    with path.open("r+b") as file:
        file.truncate(2 * (psutil.virtual_memory().total + psutil.swap_memory().total))
    assert read_archive(path)["first"].tolist() == [0, 1, 2]
