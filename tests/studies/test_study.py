"""Reading a study. Nothing here compiles."""

import codecs
import re
from pathlib import Path

import pytest

import hedepso_jax as hp
from hedepso_jax.studies import Study
from tests.studies import toys

TEXT = """\
Problems = ["CEC2017/F5", "engineering/spring"]   # naïve comment
DIMS = [10, 3e1]
Max-Evals = 1e5
runs = "7"
algorithms = ["JADE", {Name = "hedepso", Label = "Mine", Settings = {Population-Size = 2e1}}]
"""


def read(tmp_path, content):
    (tmp_path / "study.toml").write_bytes(content)
    return Study.read(tmp_path / "study.toml")


def algorithms(*entries):
    return {c.label: c.algorithm for c in Study("classic/sphere", list(entries)).contenders}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_is_read_as_people_save_and_type_it(tmp_path, encoding, ending):
    study = read(tmp_path, TEXT.replace("\n", ending).encode(encoding))
    cases = [("cec2017/f5", 10), ("cec2017/f5", 30), ("engineering/spring", 3)]
    assert [cell.key for cell in study.cells] == [(a, *c) for c in cases for a in ("jade", "Mine")]
    assert (study.runs, study.cells[0].max_evals) == (7, 100_000)
    assert study.contenders[1].algorithm == hp.HeDEPSO(population_size=20)


def test_a_suite_and_a_budget_for_each_variable():
    study = Study(["cec2017", {"name": "classic/sphere", "dims": 2}], evals_per_dim=300)
    assert [cell.max_evals for cell in study.cells] == [3000] * 29 + [600]
    assert Study("classic/sphere", dims=7).cells[0].max_evals == 70_000


def test_nested_settings_and_grids():
    polish = {"name": "L-BFGS", "gradient": "finite"}
    grid = {"polish": {"evals_per_dim": [50, 1e2]}, "top_share": [0.1]}
    found = algorithms(
        {"name": "hedepso", "label": "a", "settings": {"polish": polish}, "grid": grid},
        {"name": "hedepso", "settings": {"polish": "none", "accompany": "none"}},
        {"name": "de", "grid": {"polish": ["none", {"name": "lbfgs", "memory_size": 3}]}},
        hp.HeDEPSO(scale_factor=0.7),
        toys.Steps,
    )
    assert found == {
        f"a (polish.evals_per_dim={n}, top_share=0.1)": hp.HeDEPSO(
            top_share=0.1, polish=hp.LBFGS(gradient="finite", evals_per_dim=n)
        )
        for n in (50, 100)
    } | {
        "hedepso (polish=none, accompany=none)": hp.HeDEPSO(polish=None, accompany="none"),
        "de (polish=none)": hp.algorithm("de"),
        "de (polish=lbfgs, polish.memory_size=3)": hp.algorithm(
            "de", polish=hp.LBFGS(memory_size=3)
        ),
        "hedepso (scale_factor=0.7)": hp.HeDEPSO(scale_factor=0.7),
        "Steps": toys.Steps(),
    }


def test_a_dict_gives_labels():
    study = Study({"mine": toys.problem}, {"new": toys.Steps(), "old": "de"})
    assert [cell.key for cell in study.cells] == [("new", "mine", 3), ("old", "mine", 3)]


def test_files_are_found_beside_the_study(workshop, monkeypatch):
    monkeypatch.chdir(workshop.parent)
    assert Study.read(workshop / "study.toml").cells[0].key == ("Steps (stride=0.1)", "bowl", 3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("max_eval = 5", "'max_eval'. Did you mean 'max_evals'"),
        ("runs = 2.5", "runs must be a whole"),
        ("runs = 1\nRuns = 2", "twice"),
        ("runs = 30,000", "20_000"),
        ("dims = []", "dims is empty"),
        ("dims = [7]", "10, 30, 50 or 100"),
        ("max_evals = 3", "hedepso on cec2017/f5 at 10D: .*at least"),
        ("max_evals = 500\nevals_per_dim = 50", "Keep one"),
        ("history = -1", "history"),
        ("tolerance = true", "tolerance"),
        ("precision = 'float46'", "Did you mean 'float64'"),
        ("algorithms = [jade]", "line 2.*quotes"),
        ("algorithms = [“jade”]", "straight quotes"),
        ("algorithms = ['jaed']", "algorithms: .*'jade'"),
        ("algorithms = ['de', 'DE']", "own label"),
        ("algorithms = [{label = 'a'}]", "needs a name"),
        ("algorithms = [{name = 'de', setings = {}}]", "Did you mean 'settings'"),
        ("algorithms = [{name = 'de', population_size = 9}]", "Write settings ="),
        ("algorithms = [{name = 'de', grid = {populaton_size = [9]}}]", "'population_size'"),
        ("algorithms = [{name = 'de', grid = {crossover_rate = [0.5, 7]}}]", "must lie in"),
        ("algorithms = [{name = 'de', grid = {crossover_rate = []}}]", "empty"),
        ("algorithms = [{name = 'de', settings = {polish.gradient = 'finite'}}]", "is none"),
        ("algorithms = [{name = 'de', settings = {polish = 'lbgfs'}}]", "'lbfgs'"),
        ("algorithms = ['nowhere.py:Mine']", "no file"),
        ("[[algorithms]]\nname = 'de'\nruns = 3", "at the top"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, line, message):
    with pytest.raises((ValueError, TypeError), match=f"study.toml: .*{message}") as caught:
        read(tmp_path, f"problems = ['cec2017/f5']\n{line}\n".encode())
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (codecs.BOM_UTF8, "problems is missing"),
        (b"problem = ['cec2017']", "Did you mean 'problems'"),
        (b"problems = ['cec217']", "'cec2017'"),
        (b"problems = ['cec2017', 'cec2017/f5']", "appears 2 times"),
        (b"problems = [5]", "hp.Problem"),
        ("\nproblems = ['é.py:a']".encode("cp1252"), "Line 2 .* UTF-8"),
    ],
)
def test_bad_problems_and_encodings(tmp_path, content, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(tmp_path, content)


def test_the_manuals_study_files(workshop):
    manual = (Path(__file__).parents[2] / "docs" / "studies.md").read_text()
    manual = manual.replace("model.py", "toys.py").replace("mine.py:Mine", "toys.py:Steps")
    manual = manual.replace("mine.py:ShrinkingSteps", "toys.py:Steps")
    files = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert [len(read(workshop, text.encode()).cells) for text in files] == [2 * 2, 29, 30 * 8]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"runs": 1e7}, "29 cells and 290,000,000 runs"),
        ({"problems": "classic/sphere", "dims": 1e9}, "dims must be at most 1,000,000"),
        (
            {"algorithms": {"name": "de", "grid": dict.fromkeys("abcd", range(100))}},
            "100,000,000 × 29, which makes 2,900,000,000 cells",
        ),
    ],
)
def test_a_huge_study_is_refused_before_it_is_laid_out(keys, message):
    with pytest.raises(ValueError, match=message):
        Study(**{"problems": "cec2017"} | keys)
