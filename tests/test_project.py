"""The manual's examples and links, and the citation."""

import importlib.metadata
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions
from tests.releases import manual

ROOT = Path(__file__).parents[1]
PAGES = manual.pages(ROOT)
PROGRAMS = manual.programs(ROOT)


@pytest.mark.parametrize("page", PROGRAMS)
def test_the_examples_run_and_print_what_they_show(page, tmp_path):
    printed = manual.run(PROGRAMS[page], tmp_path, is_optimised=page in ("README.md", "fitting.md"))
    shown = re.findall(r"^print\(.*\n# (.*)", PROGRAMS[page], re.M)
    assert [line for line in shown if line not in printed.splitlines()] == []


@pytest.mark.thorough
def test_the_example_algorithm_runs_on_the_command_line(tmp_path):
    page = ROOT / "docs" / "own-algorithm.md"
    (tmp_path / "steps.py").write_text(PROGRAMS[page.name].partition("result = ")[0])
    command = re.search(r"^hedepso (run .*)", page.read_text(), re.M)[1]
    manual.python(tmp_path, "-m", "hedepso_jax", *command.split())


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "tests" / "README.md", *ROOT.glob("benchmarks/**/README.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_every_public_name_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in hp.__all__ if not re.search(rf"hp\.{name}\b", text)] == []


def in_reference(page):
    text = (ROOT / "docs" / "reference" / f"{page}.rst").read_text()
    return set(re.findall(r"^\.\. auto(?:class|function):: (\S+)", text, re.M))


def test_every_public_name_is_in_the_reference():
    assert in_reference("main") == set(hp.__all__) - {"studies", "suites"}
    assert in_reference("suites") == set(hp.suites.__all__)
    assert in_reference("studies") == set(hp.studies.__all__)


def test_every_rival_is_in_the_reference():
    rivals = {type(hp.algorithm(name)) for name in descriptions().keys() - {"auto", "local"}} - {
        hp.HeDEPSO,
        hp.HeDEPSOPlus,
    }
    assert in_reference("rivals") == {f"{kind.__module__}.{kind.__name__}" for kind in rivals}


@pytest.mark.parametrize(
    ("link", "missing"),
    [
        ("[a](other.md#a-heading) [b](#front) [c](conf.py)", None),
        ("[a](lost.md)", "lost"),
        ("[a](other.md#lost-heading)", "lost-heading"),
        ("[a](#lost-heading)", "lost-heading"),
        ("![a](lost.png)", "lost.png"),
    ],
)
@pytest.mark.thorough(
    "[a](other.md#a-heading) [b](#front) [c](conf.py)-None", "[a](#lost-heading)-lost-heading"
)
def test_the_site_fails_on_a_broken_link(link, missing, tmp_path):
    docs = tmp_path / "docs"
    shutil.copytree(ROOT / "docs" / "static", docs / "static")
    shutil.copy(ROOT / "docs" / "conf.py", docs)
    (docs / "index.md").write_text(f"# Front\n\n{link}\n\n```{{toctree}}\nother\n```\n")
    (docs / "other.md").write_text("# Other\n\n## A heading\n")
    command = re.search(r"-m sphinx .*", (ROOT / "Makefile").read_text())[0].split()
    built = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
    assert (built.returncode == 0) == (missing is None), built.stderr
    assert missing is None or missing in built.stderr


def test_the_citation_and_the_installed_package_have_its_version():
    assert f"version: {hp.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()
    assert importlib.metadata.version("hedepso-jax") == hp.__version__
