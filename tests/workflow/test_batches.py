"""Ring jobs are sized by their work, and not by the count of files."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.many_files import cut_into_files
from polkapix.loading.configuration import parse_config
from polkapix.planning.checked_inputs import Source
from polkapix.planning.plan_rings import FileRings
from polkapix.planning.tasks import Cost, Task
from tests.workflow.project import FROM_FILES, Project


def test_many_small_files_share_a_job(timeline_files, tmp_path):
    settings = cut_into_files(timeline_files / "whole.fits", tmp_path / "data", 60)
    assert Project(tmp_path, FROM_FILES, **settings).to_do()["rings"] == 1


@given(st.lists(st.floats(0.001, 400), min_size=1, max_size=150), st.integers(1, 4))
def test_each_task_is_in_one_batch_and_keeps_its_name(seconds, detectors):
    from polkapix.planning.batching import batched

    tasks = {
        str(d): [
            Task("rings", "", {"of": [d, i]}, cost=Cost(seconds=s)) for i, s in enumerate(seconds)
        ]
        for d in range(detectors)
    }
    # A detector that is made together with another shares its tasks.
    tasks["partner"] = tasks["0"]
    placed = batched(tasks)
    for name, own in tasks.items():
        assert [task.path for task in placed[name]] == [task.path for task in own]
        assert all(t.name in [part.name for part in t.batch.parts] for t in placed[name])
    batches = {task.batch for own in placed.values() for task in own}
    assert sum(len(batch.parts) for batch in batches) == detectors * len(seconds)
    assert all(batch.cost.seconds < 257 or len(batch.parts) == 1 for batch in batches)
    assert len(batches) <= 1 + detectors * sum(seconds) / 4


@pytest.mark.slow
def test_a_whole_channel_has_few_tasks_that_read_every_file_once():
    detectors = [{"name": f"d{i}", "efficiency": 1} for i in range(500)]
    config = parse_config({"timelines": {"files": "*.fits"}, "detectors": detectors})
    paths = [f"{day}.fits" for day in range(1000)]
    sources = [Source([{"path": path}], 1_650_000, 24, span=(i, i)) for i, path in enumerate(paths)]
    tasks = FileRings(config, sources).tasks()
    assert sum(map(len, tasks.values())) <= 2**14
    assert len({task.batch for own in tasks.values() for task in own}) <= 1024
    for own in tasks.values():
        assert [p for task in own for (p,) in task.settings["detectors"][0]["sources"]] == paths
