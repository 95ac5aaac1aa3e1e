"""Cores and memory, as a job's cgroup allows them. The cgroups are folders that the tests build."""

import os
from types import SimpleNamespace

import psutil
import pytest

import pm_lognormal as pml
from pm_lognormal import cgroups, resources

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """\
33 25 0:29 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct
34 25 0:30 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
35 25 0:31 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw"""
# Each has /proc/self/cgroup, the mounts, the files, and the cores and bytes that they leave.
MACHINES = {
    "a container": (
        "0::/",
        V2,
        {"cpu.max": "250000 100000", "memory.max": 4 * GB, "memory.current": GB},
        (3, 3 * GB),
    ),
    "a job whose limits are on a group above ours": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        {
            "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_7/step_0/memory.max": 7 * GB,
            "slurm/job_7/cpu.max": "400000 100000",
            "slurm/job_7/memory.max": 8 * GB,
            "slurm/job_7/memory.current": 7 * GB,
            "slurm/job_7/memory.stat": f"anon {2 * GB}\nactive_file {GB}\ninactive_file {4 * GB}",
            "slurm/job_8/memory.max": 1,
        },
        (4, 6 * GB),
    ),
    "version 1": (
        "4:memory:/slurm/job_7\n3:cpu,cpuacct:/other\n0::/user.slice",
        V1.format(top="/"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/other/cpu.cfs_quota_us": 50000,
            "cpu,cpuacct/other/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": 5 * GB,
            "memory/slurm/job_7/memory.usage_in_bytes": 3 * GB,
            "memory/slurm/job_7/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
        },
        (1, 3 * GB),
    ),
    "version 1 in a container": (
        "4:memory:/docker/a b\n3:cpu,cpuacct:/docker/a b",
        V1.format(top=r"/docker/a\040b"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 200000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 2 * GB,
        },
        (2, 2 * GB),
    ),
    "no limits": ("0::/", V2, {"cpu.max": "max 100000", "memory.max": "max"}, (64, 100 * GB)),
    "no cgroups": ("", "", {}, (64, 100 * GB)),
    "garbled files": (
        "?\n0::/",
        f"- -\n{V2}",
        {"cpu.max": "1 0", "memory.max": ""},
        (64, 100 * GB),
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 100 GB, under the cgroups of the name that it is called with."""

    def build(name):
        groups, mounts, files, expected = MACHINES[name]
        files = {f"sys/fs/cgroup/{path}": text for path, text in files.items()}
        for path, text in {
            **files,
            "proc/self/cgroup": groups,
            "proc/self/mountinfo": mounts,
        }.items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(f"{text}\n")
        return expected

    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(resources, "_quota_cores", resources._quota_cores.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMP_"))]:
        monkeypatch.delenv(name)
    return build


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limit_counts(machine, name):
    expected = machine(name)
    assert (resources.cores(), resources.memory_at_hand()) == expected


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"}, 2),
        ({"SLURM_CPUS_PER_TASK": "6", "OMP_NUM_THREADS": "4,2"}, 4),
        ({"SLURM_CPUS_PER_TASK": "128", "OMP_NUM_THREADS": "0"}, 64),
        ({"OMP_NUM_THREADS": "many"}, 64),
    ],
)
def test_the_environment_lowers_the_cores(machine, monkeypatch, settings, expected):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    assert resources.cores() == expected


@pytest.mark.parametrize(
    "settings", [{"SLURM_MEM_PER_NODE": 8000}, {"SLURM_MEM_PER_CPU": 2000, "SLURM_CPUS_ON_NODE": 4}]
)
def test_slurm_grants_memory_without_a_cgroup(machine, monkeypatch, settings):
    for name, value in settings.items():
        monkeypatch.setenv(name, str(value))
    held = psutil.Process().memory_info().rss
    assert resources.memory_at_hand() == pytest.approx(8000 * 2**20 - held, abs=2**24)


def test_a_fit_too_large_for_its_container_is_refused(machine, tmp_path):
    machine("a container")
    (tmp_path / "sys/fs/cgroup/memory.current").write_text(str(4 * GB - 10**8))
    with pytest.raises(pml.InputError, match=r"0\.1 GB are at hand"):
        pml.fit(pml.simulate("rough", size=256).problem)
