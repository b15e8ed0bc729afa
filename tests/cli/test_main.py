import io
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from hedepso_jax.cli.main import main
from tests import organisers

MODEL = """
import jax.numpy as jnp
import hedepso_jax as hp

print("loading the model")
problem = hp.Problem(lambda x: jnp.sum((x - 1) ** 2) + 3, [(-2, 2)] * 2)
hopeless = hp.Problem(lambda x: jnp.nan * x[0], [(-2, 2)])
broken = hp.Problem(lambda x: x[0] * (1 / 0), [(-2, 2)])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")  # keep this process's JAX as it is
    (tmp_path / "model.py").write_text(MODEL)


def test_the_command_as_a_user_runs_it(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_CACHE_DIR")}
    command = [
        sys.executable,
        "-m",
        "hedepso_jax",
        "run",
        "cec2017/f5",
        "--dim",
        "10",
        "--runs",
        "8",
        "--json",
    ]
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "XLA_FLAGS": ""}
    output = subprocess.check_output(command, env=environment)
    found = json.loads(output)
    errors = np.array(found["fun"]) - 500
    assert (found["precision"], len(errors), found["max_evals"]) == ("float64", 8, 100_000)
    assert [found[name] for name in ("best", "median", "mean", "std")] == pytest.approx(
        [errors.min(), np.median(errors), errors.mean(), errors.std(ddof=1)]
    )
    assert organisers.function(2017, 5, 10)([found["x"]])[0] == pytest.approx(500 + found["best"])
    assert found["median"] < 10 and found["evaluations"] == sum(found["nfev"])
    cache = tmp_path / "hedepso-jax" / "jax"
    assert cache.stat().st_mode & 0o777 == 0o700
    assert any(cache.glob("*-atime")), "JAX keeps these only for a cache of limited size"


@pytest.mark.parametrize("shared", [".", "jax"])
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, shared):
    (tmp_path / "cache" / "jax").mkdir(parents=True)
    (tmp_path / "cache" / shared).chmod(0o777)
    monkeypatch.setenv("HEDEPSO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert main(["run", "model.py:problem", "--algorithm", "de", "--max-evals", "40"]) == 0
    assert jax.config.jax_compilation_cache_dir is None


def test_printing_never_fails_under_a_code_page(tmp_path, monkeypatch):
    (tmp_path / "модель.py").write_text(MODEL)
    monkeypatch.setattr("sys.stdout", screen := io.TextIOWrapper(io.BytesIO(), "cp437"))
    assert main(["list"]) == 0
    assert main(["run", "модель.py:problem", "--algorithm", "de", "--max-evals", "40"]) == 0
    screen.flush()
    assert b"de on \\u043c" in screen.buffer.getvalue()


def test_a_problem_from_a_file_with_settings(capsys):
    settings = ["--set", "population_size=10", "--set", "polish=none", "--set", "accompany=none"]
    command = ["run", "model.py:problem", "--runs", "2", "--max-evals", "2e3", *settings]
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["statistic"] == "value" and found["best"] == pytest.approx(3)
    assert found["nfev"] == [2000, 2000]
    assert main(command) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("best 3", "median 3", "100%", "evaluations/s", "cpu"))


def test_failed_runs_give_strict_json(capsys):
    assert main(["run", "model.py:hopeless", "--algorithm", "hedepso-nols", "--json"]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (found["best"], found["success_rate"], found["status"]) == (None, 0, {"NOT_FINITE": 1})


def test_list(capsys):
    assert main(["list"]) == 0
    text = capsys.readouterr().out
    assert text.count("cec2017/f") == 29 and "engineering/spring" in text and "hedepso" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run cec2017/f2", "withdrawn"),
        ("run cec2017/f5 --dim 7", "10"),
        ("run classic/rastrign", "classic/rastrigin"),
        ("run cec2017/f5 --algorithm hedpso", "'hedepso'"),
        ("run cec2017/f5 --runs 0", "at least 1"),
        ("run cec2017/f5 --runs many", "--runs"),
        ("run cec2017/f5 --max-evals 2.5", "whole"),
        ("run cec2017/f5 --set scale=1", "setting"),
        ("run missing.py:problem", "no file"),
        ("run model.py", "model.py:name"),
        ("run model.py:problm", "'problem'"),
        ("run model.py:jnp", "hp.Problem"),
        ("run model.py:problem --dim 3", "2 variables"),
        ("run model.py:broken", "ZeroDivisionError"),
        ("walk", "run"),
    ],
)
def test_an_error_is_one_line(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(arguments.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("hedepso: error: ") and message in line
