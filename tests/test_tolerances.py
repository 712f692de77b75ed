import numpy as np
import pytest


@pytest.mark.parametrize("tiny", [5e-13, [0, 5e-13], np.array([np.nan, 5e-13j]), {"EE": 5e-13}])
def test_approx_refuses_a_default_tolerance_that_swallows_the_value(tiny):
    with pytest.raises(pytest.fail.Exception, match="give abs"):
        pytest.approx(tiny, rel=0.2)


def test_approx_is_otherwise_unchanged():
    assert pytest.approx(5e-13, rel=0.2, abs=0) != 0
    assert pytest.approx([0, 0.0]) == [1e-13, 0]
    assert pytest.approx([5e-13, 1]) == [0, 1]
    assert pytest.approx({"name": "a", "gain": 1.0}) == {"name": "a", "gain": 1 + 1e-9}
