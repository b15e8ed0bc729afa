"""A container's limits, read from made-up control groups."""

import os

import pytest

from hedepso_jax.core import machine

WHOLE = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@pytest.mark.parametrize(
    ("own", "files", "memory"),
    [
        ("0::/", {"memory.max": "5000"}, 5000),
        ("0::/", {"memory.max": "max"}, WHOLE),
        ("0::/a/b", {"a/memory.max": "70", "a/b/memory.max": "90"}, 70),
        ("4:cpu,cpuacct:/hidden\n3:memory:/hidden", {"memory/memory.limit_in_bytes": "800"}, 800),
        ("nonsense", {}, WHOLE),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, own, files, memory):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    assert machine.memory.__wrapped__() == memory


def test_only_the_cores_of_this_process_count(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert machine.cores() == 1
