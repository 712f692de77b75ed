"""Ring jobs are sized by their work, and not by the count of files."""

from hypothesis import given
from hypothesis import strategies as st

from benchmarks.many_files import cut_into_files
from polkapix.planning.tasks import Cost, Task
from tests.workflow.project import FROM_FILES, Project


def test_many_small_files_share_a_job(timeline_files, tmp_path):
    settings = cut_into_files(timeline_files / "whole.fits", tmp_path / "data", 60)
    assert Project(tmp_path, FROM_FILES, **settings).to_do()["rings"] == 1


@given(st.lists(st.floats(0.001, 400), min_size=1, max_size=200), st.integers(1, 4))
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
