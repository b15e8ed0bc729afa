"""A container's limits, read from made-up control groups."""

import os

import pytest

from hedepso_jax.core import machine

WHOLE = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@pytest.mark.parametrize(
    ("own", "files", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "150000 100000", "memory.max": "5000"}, 2, 5000),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, WHOLE),
        ("0::/a/b", {"a/cpu.max": "300 100", "a/memory.max": "70", "a/b/memory.max": "90"}, 3, 70),
        (
            "4:cpu,cpuacct:/hidden\n3:memory:/hidden",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "50",
                "cpu,cpuacct/cpu.cfs_period_us": "100",
                "memory/memory.limit_in_bytes": "800",
            },
            1,
            800,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64, WHOLE),
        ("nonsense", {}, 64, WHOLE),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, own, files, cores, memory):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine.memory.__wrapped__()) == (cores, memory)
