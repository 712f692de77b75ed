import pytest

from polkapix.config.stages import ClusterSettings
from polkapix.errors import PolkapixError
from polkapix.planning.fit_check import Needs, StageNeeds
from polkapix.planning.machine import local_memory_gb

SLURM = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")


@pytest.fixture(autouse=True)
def outside_any_allocation(monkeypatch):
    for name in SLURM:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        (
            "4:hugetlb,memory:/slurm/job_7/step_0\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job_7/memory.limit_in_bytes": 300_000_000,
                "memory/slurm/job_8/memory.limit_in_bytes": 1,
            },
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 300_000_000}),
        ("0::/job_7/step", {"job_7/memory.max": 300_000_000, "job_7/step/memory.max": "max"}),
    ],
)
def test_the_limit_of_a_control_group(tmp_path, own, limits):
    files = {"proc/self/cgroup": own} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert local_memory_gb(tmp_path) == 0.3


@pytest.mark.parametrize("values", [("512", "", "4"), ("", "128", "4")])
def test_the_memory_of_an_allocation(monkeypatch, tmp_path, values):
    whole = local_memory_gb(tmp_path)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert local_memory_gb(tmp_path) == whole
    for name, value in zip(SLURM, values, strict=True):
        monkeypatch.setenv(name, value)
    assert local_memory_gb(tmp_path) == 2**29 / 1e9


def test_a_job_larger_than_the_allocation_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    with pytest.raises(PolkapixError, match=r"needs about 0\.6 GB of memory, and there are 0\.5"):
        Needs({"map": StageNeeds(1, 0.6, 0, 1, 0.6, 1)}, tmp_path).require_fit(
            ClusterSettings(), on_this_machine=True
        )
