import os
import shutil
from pathlib import Path

import pytest

STUDY = """
problems = ["toys.py:problem"]
algorithms = [{name = "toys.py:Steps", grid = {stride = [0.1, 0.3, 0.5]}}]
runs = 5
max_evals = 400
history = 4
batch = 1
"""


@pytest.fixture
def workshop(tmp_path, monkeypatch):
    """A working folder with the user's own code and a study of it."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).with_name("toys.py"), tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


@pytest.fixture
def environment(tmp_path):
    settings = {"JAX_NUM_CPU_DEVICES": "1", "JAX_PLATFORMS": "cpu"}
    return os.environ | settings | {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_X64": "1"}
