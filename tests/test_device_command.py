"""The command that proves a device, at the size that suits a CPU."""

import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks.device import __main__ as command
from benchmarks.device import answers


@pytest.mark.parametrize(
    ("parts", "rows"), [("swarm map", 7), ("answers default", 7)], ids=["speeds", "answers"]
)
@pytest.mark.thorough("speeds")
def test_it_prints_one_table(parts, rows):
    words = [sys.executable, "-m", "benchmarks.device", "--small", "--parts", *parts.split()]
    printed = subprocess.check_output(words, cwd=Path(__file__).parents[1], text=True)
    assert sum(line.startswith("| ") for line in printed.splitlines()) == 2 + rows


@pytest.mark.parametrize("error", [0.01, float("nan")])
def test_a_wrong_answer_fails_it(error, monkeypatch, capsys):
    monkeypatch.setattr(answers, "CHECKS", {"spoilt": lambda **_: error})
    assert not command.check_answers(jax.devices()[0], jax.devices("cpu"), command.SMALL)
    assert "WRONG" in capsys.readouterr().out
