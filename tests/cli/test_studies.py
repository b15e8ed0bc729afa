import csv
import subprocess
import sys
from pathlib import Path

import pytest

from hedepso_jax.cli.main import main
from tests.studies.conftest import workshop  # noqa: F401

pytestmark = pytest.mark.usefixtures("workshop")


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")  # keep this process's JAX as it is


def test_a_study_resumes_and_is_reported_beside_other_results(capsys):
    text = Path("study.toml").read_text().replace("0.1, 0.3, 0.5", "0.1")
    Path("study.toml").write_text(text.replace("history = 4", "history = 0"))
    for computed in (5, 0):
        assert main(["study", "study.toml", "--out", "out"]) == 0
        assert f"Computed {computed} of the study's 5 runs" in capsys.readouterr().out
    rows = "".join(f"theirs,bowl,3,{run},{50 + run}\n" for run in range(5))
    Path("theirs.csv").write_text(f"algorithm,problem,dim,run,error\n{rows}")
    assert main(["report", "out", "theirs.csv"]) == 0
    (row,) = csv.DictReader(Path("out/report/comparison.csv").read_text().splitlines())
    assert (row["algorithm"], float(row["p_value"])) == ("theirs", 2 / 2**5)
    assert main(["report", "out", "theirs.csv", "--study", "study.toml", "--out", "own"]) == 0
    assert "theirs" not in Path("own/runs.csv").read_text()


def test_a_report_of_some_problems():
    assert main(["report", "kept:cec2022-10d", "--problems", "cec2022/f1", "--out", "one"]) == 0
    rows = list(csv.DictReader(Path("one/runs.csv").read_text().splitlines()))
    assert {row["problem"] for row in rows} == {"cec2022/f1"}
    assert "Solved runs tie" not in Path("one/report.md").read_text()


def test_a_failed_cell_gives_exit_code_1(capsys):
    Path("toys.py").write_text(Path("toys.py").read_text().replace("jnp.cos", "jnp.coss"))
    assert main(["study", "study.toml", "--quiet"]) == 1
    assert capsys.readouterr().err.count("failed: AttributeError") == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("study absent.toml", "cannot be read"),
        ("study toys.py", "toys.py"),
        ("study study.toml --out toys.py", "another folder"),
        ("report absent", "does not exist"),
        ("report toys.py", "columns"),
    ],
)
def test_an_error_is_one_line(capsys, arguments, message):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("results").exists()


def test_importing_loads_no_tables_and_starts_no_backend():
    code = (
        "import sys, jax, hedepso_jax.cli.main, hedepso_jax as hp; hp.studies.report;"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3)"  # refused once a backend has started
    )
    subprocess.run([sys.executable, "-c", code], check=True)
