"""Finding problems by name."""

import subprocess
import sys
from pathlib import Path

import pytest

from hedepso_jax.suites import get, names
from hedepso_jax.suites.catalogue import describe


def test_every_name_gives_its_problem_and_a_description():
    assert len(set(names())) == 29 + 12 + 6 + 10 + 24 + 12 + 24
    for name in names():
        assert get(name).name == name
        assert "; dim " in describe(name) and "\n" not in describe(name)


def test_dimensions():
    assert get("cec2017/f5").dim == get("classic/sphere").dim == 10
    assert get("CEC2017/F5", 30).dim == get("Classic/Sphere", 30).dim == 30
    assert get("engineering/spring").dim == get("engineering/spring", 3).dim == 3
    assert get("CEC2006/G2").dim == get("cec2006/g02", 20).dim == 20


@pytest.mark.parametrize(
    ("name", "dim", "message"),
    [
        ("engineering/spring", 10, "always has 3 variables"),
        ("cec2017/f2", None, "withdrawn"),
        ("cec2017/f31", None, "no f31"),
        ("cec2006/g25", None, "no g25"),
        ("cec2006/g0", None, "at least 1"),
        ("cec2006/g13", 10, "always has 5 variables"),
        ("cec2006/f13", None, "Did you mean 'cec2006/g13'"),
        ("g13", None, "Did you mean 'cec2006/g13'"),
        ("cec17/f5", None, "Did you mean 'cec2017/f5'"),
        ("classic/spere", None, "Did you mean 'classic/sphere'"),
        ("f5", None, "Did you mean 'cec2017/f5'"),
        ("classic/sphere", 0, "at least 1"),
        (5, None, "Unknown problem 5"),
    ],
)
def test_bad_requests_are_explained(name, dim, message):
    with pytest.raises(ValueError, match=message):
        get(name, dim)


def test_building_problems_starts_no_backend():
    # JAX refuses to change the number of devices once a backend is running.
    script = (
        "import jax; from hedepso_jax import suites\n"
        "problems = [suites.get(name) for name in suites.names()]\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"
        "assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
