"""The manual's examples and links, and the citation."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.fixture
def python(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    return lambda *words: subprocess.run(
        [sys.executable, *words], cwd=tmp_path, env=environment, check=True
    )


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, python):
    (tmp_path / "example.py").write_text(examples(page))
    # pyparsing's complaints about an older matplotlib are both a UserWarning and a deprecation.
    filters = "-Werror::UserWarning", "-Werror::RuntimeWarning", "-Wignore::DeprecationWarning"
    python(*filters, "example.py")


@pytest.mark.thorough
def test_the_example_algorithm_runs_on_the_command_line(tmp_path, python):
    page = ROOT / "docs" / "own-algorithm.md"
    (tmp_path / "steps.py").write_text(examples(page).partition("result = ")[0])
    python("-m", "hedepso_jax", *re.search(r"^hedepso (run .*)", page.read_text(), re.M)[1].split())


def test_links_lead_somewhere():
    for page in PAGES:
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
@pytest.mark.thorough(every=3)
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


def test_the_citation_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text().splitlines()
