"""Every pair of choices is refused by `polkapix check` for a reason of principle, or is right."""

from itertools import product

import numpy as np
import pytest

from tests.in_process import run_here
from tests.pairs.choices import CHOICE_OF, CHOICES, REFUSED, ROWS, Row, as_text, completion
from tests.pairs.judge import false_warnings, figures
from tests.pairs.missions import Mission
from tests.workflow.project import Project


def test_the_rows_cover_every_pair():
    assert len(CHOICE_OF) == sum(map(len, CHOICES.values())), "two choices share a value"
    assert not [row.name for row in ROWS if row.is_refused]
    assert not (missing := completion(ROWS)), f"add to rows.txt:\n{as_text(missing)}"


def test_no_refusal_hides_behind_another():
    for values, other in product(REFUSED, repeat=2):
        assert values == other or not Row(values).has(*other), (values, other)


@pytest.mark.slow
@pytest.mark.parametrize("values", REFUSED, ids="-".join)
def test_check_refuses_on_principle(values, tmp_path):
    mission = Mission(Row(["two", *values]))
    mission.write(tmp_path)
    outcome = Project(tmp_path, mission.configuration(tmp_path)).here("check")
    (tmp_path / "tod.fits").unlink()
    outcome.assert_refused(REFUSED[values][1])


def case(row):
    """A fit of the sky inside the pixels takes minutes on short baselines, or in a campaign."""
    long = not row.has("pixelated") and (row.has("baselines") or "varied" in row["campaign"])
    return pytest.param(row, id=row.name, marks=pytest.mark.thorough if long else [])


@pytest.mark.slow
@pytest.mark.parametrize("row", list(map(case, ROWS)))
def test_a_row_is_right(row, tmp_path):
    mission = Mission(row)
    mission.write(tmp_path)
    run_here(mission.configuration(tmp_path))
    (tmp_path / "tod.fits").unlink()
    faults = [
        f"{name} is {np.round(values, 3)}, and not from {low} to {high}"
        for name, (values, low, high) in figures(mission, tmp_path / "out").items()
        if not np.all((low <= values) & (values <= high))
    ]
    assert faults + false_warnings(mission, tmp_path / "out") == []
