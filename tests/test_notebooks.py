"""The notebooks, each executed in a kernel of its own at a small size."""

import importlib.metadata
import subprocess
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
STRICT = """
import warnings
warnings.simplefilter("error", UserWarning)
warnings.simplefilter("error", RuntimeWarning)
warnings.filterwarnings("ignore", module="matplotlib|pyparsing", category=DeprecationWarning)
"""


def tagged(notebook, tag):
    (index,) = [i for i, cell in enumerate(notebook.cells) if tag in cell.metadata.get("tags", [])]
    return index


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Run a notebook with other parameters and a last cell of checks, and return its outputs."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))

    def execute(name, checks, **parameters):
        notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
        lines = "\n".join(f"{key} = {value!r}" for key, value in parameters.items())
        notebook.cells.insert(tagged(notebook, "parameters") + 1, nbformat.v4.new_code_cell(lines))
        notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
        notebook.cells.append(nbformat.v4.new_code_cell(checks))
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    return execute


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", {})]


def test_first_steps(execute):
    checks = "assert np.allclose(result.x, [1.5, -2]) and many.fun.shape == (4,)"
    outputs = execute("1-first-steps", checks, GENERATIONS=3, RUNS=4)
    *tables, animation = sorted(shown(outputs, "text/html"), key=len)
    assert tables and all("<table" in table for table in tables)
    assert animation.count("data:image/png") == 3 and len(shown(outputs, "image/png")) == 2


@pytest.mark.thorough
def test_thousands_of_seeds(execute):
    checks = "assert len(verdicts) == 2 and min(ours.min(), theirs.min()) >= 0"
    outputs = execute("2-thousands-of-seeds", checks, RUNS=60, MAX_EVALS=500)
    assert len(shown(outputs, "image/png")) == 2


@pytest.mark.thorough
def test_fit_an_ode(execute):
    # The Stan project's case study has posterior means of 0.55 and 0.80 for these rates.
    checks = "assert np.allclose([best.x['alpha'], best.x['gamma']], [0.55, 0.8], atol=0.02)"
    outputs = execute("3-fit-an-ode", checks, LOCAL_STARTS=2, RESAMPLES=2)
    assert len(shown(outputs, "image/png")) == 1


@pytest.mark.thorough
def test_the_sweep_survives_a_disconnect(execute, tmp_path):
    def stored():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("sweep/**/runs-*")}

    size = {"PROBLEMS": ["cec2017/f1"], "FEW_PROBLEMS": ["cec2017/f1"], "RUNS": 6, "MAX_EVALS": 500}
    execute("4-research-sweep", "assert len(results.runs) == 6 * 2", RIVALS=["de"], **size)
    before = stored()
    checks = "assert len(results.runs) == 6 * 3"
    outputs = execute("4-research-sweep", checks, RIVALS=["de", "pso"], **size)
    assert len(before) == 1 + 5 + 6 and before.items() < stored().items()
    assert len(shown(outputs, "image/png")) == 3
    ranks = (tmp_path / "sweep" / "report" / "ranks.csv").read_text().splitlines()
    assert ranks[1].startswith("Follow,") and len(ranks) > 21


def test_all_install_the_same_way():
    notebooks = [nbformat.read(path, 4) for path in FOLDER.glob("*.ipynb")]
    cells = [notebook.cells[tagged(notebook, "install")] for notebook in notebooks]
    assert len({cell.source.rpartition("\ninstall(")[0] for cell in cells}) == 1


def test_installing_keeps_the_jax_that_is_there(monkeypatch):
    def pip(words, check):
        pins.extend(words[words.index("--constraint") + 1].read_text().split())

    notebook, pins = nbformat.read(FOLDER / "1-first-steps.ipynb", 4), []
    monkeypatch.chdir(FOLDER)
    monkeypatch.setattr(subprocess, "run", pip)
    exec(notebook.cells[tagged(notebook, "install")].source + "\ninstall('plots', 'absent')", {})
    for name in ("jax", "jaxlib", "numpy"):
        assert f"{name}=={importlib.metadata.version(name)}" in pins


@pytest.mark.parametrize("path", sorted(FOLDER.glob("[0-9]*.ipynb")), ids=lambda path: path.stem)
def test_they_show_their_pictures_and_are_small(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert shown(outputs, "image/png") and "error" not in {each.output_type for each in outputs}
    assert path.stat().st_size < 200_000
