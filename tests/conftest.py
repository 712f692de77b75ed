import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The report states when it was made, and tests compare whole results.
os.environ["SOURCE_DATE_EPOCH"] = "1600000000"

_approx = pytest.approx


def _guarded_approx(expected, rel=None, abs=None, **options):
    """`approx` allows 1e-12 whatever `rel` says, which swallows a power or a variance in K²."""
    values = np.asarray([*expected.values()] if isinstance(expected, dict) else expected)
    if abs is None and values.dtype.kind in "fc":
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        if 0 < largest < 1e-9:
            pytest.fail(f"approx allows 1e-12 by default, and expects only {largest:.3g}: give abs")
    return _approx(expected, rel=rel, abs=abs, **options)


pytest.approx = _guarded_approx


@pytest.fixture(scope="session")
def reference_data():
    """A folder that holds year/ and maps/."""
    if not (folder := os.environ.get("POLKAPIX_TEST_DATA")):
        pytest.skip("POLKAPIX_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("POLKAPIX_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped, which CI forbids: {report.longrepr}"
    return report


_LONGEST = [("test_studies",), ("test_slurm",), ("test_package", "test_lowest_versions")]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Each worker starts with some of the longest tests, so that none is left alone at the end.

    xdist first gives each worker one run of the tests, cut as here.
    """
    groups = [[item for item in items if item.path.stem in names] for names in _LONGEST]
    rest = [item for item in items if not any(item in group for group in groups)]
    workers, start = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")), 0
    for worker, group in enumerate(groups):
        rest[start:start] = group
        start += (len(items) - start) // max(workers - worker, 1)
    items[:] = rest
