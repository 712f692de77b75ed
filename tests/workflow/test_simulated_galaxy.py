import healpy as hp
import numpy as np
import pytest

from tests.workflow.project import DETECTORS, Project


@pytest.mark.slow
@pytest.mark.parametrize("write_timelines", [False, True])
def test_the_users_component_comes_back_through_a_common_bandpass(tmp_path, write_timelines):
    """At 353 GHz, a dipole made or removed at another frequency would leave microkelvins."""
    line = np.random.default_rng(1).uniform(0, 1e-4, (3, 12 * 8**2))
    hp.write_map(tmp_path / "co.fits", line, nest=True, coord="G", column_units="K_CMB")
    simulation = {
        "write_timelines": write_timelines,
        "noise": {"sigma": 0},
        "sky": {"cmb": False, "components": {"CO/{1-0}": "co.fits"}},
        "focal_plane": {d["name"]: {"bandpass": {"CO/{1-0}": 0.5}} for d in DETECTORS},
    }
    detectors = [d | {"frequency_ghz": 353} for d in DETECTORS]
    project = Project(tmp_path, simulation=simulation, detectors=detectors)
    project.run()
    error = project.map()[0] - 1.5 * line
    assert np.abs(error - [[error[0].mean()], [0], [0]]).max() < 5e-8
