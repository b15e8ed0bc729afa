"""Problems and algorithms by name, or from the user's own file as `file.py:name`."""

import ast
import contextlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

from hedepso_jax import suites
from hedepso_jax.algorithms.registry import as_algorithm
from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.studies.defining import outside, settings


def _module(path: Path) -> ModuleType:
    """Run a file, and again only if it or the precision has changed."""
    source = path.read_bytes()
    name = f"_hedepso_user_{abs(hash((path, source, checks.float_type())))}"
    if name not in sys.modules:
        sys.path.insert(0, str(path.parent))  # as `python file.py` does, for the file's neighbours
        sys.modules[name] = module = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException as error:
            del sys.modules[name]
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(path)]
            if not lines or not isinstance(error, Exception):
                raise
            fault = f"{type(error).__name__}: {error}"
            raise ImportError(f"Line {lines[-1]} of {path} raised {fault}") from error
    return sys.modules[name]


def is_file(reference: str) -> bool:
    """Whether a name points into a Python file."""
    return reference.endswith(".py") or ".py:" in reference


def _from_file(reference: str, folder: Path) -> object:
    file, _, name = reference.partition(".py:")
    if not name:
        raise ValueError(
            f"Say which name to take from the file, as in {reference.rstrip(':')}:name."
        )
    path = folder / Path(f"{file}.py").expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    names = vars(_module(path.resolve()))
    if name not in names:
        public = [known for known in names if not known.startswith("_")]
        raise ValueError(checks.unknown(name, public, f"name in {path}:"))
    return names[name]


def load_problem(reference: str, dim: int | None, folder: Path = Path()) -> Problem:
    """A problem of the suites, or a `Problem` in a file whose path starts at `folder`."""
    if not is_file(reference):
        return suites.get(reference, dim)
    problem = _from_file(reference, folder)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{reference} is a {type(problem).__name__}. Define it as hp.Problem(fun, bounds)."
        )
    if dim not in (None, problem.dim):
        raise ValueError(f"{reference} has {problem.dim} variables, not {dim}. Leave --dim out.")
    return problem


def resolved(reference: str, folder: Path = Path()) -> object:
    """What a reference into a file stands for. Any other name stands for itself."""
    return _from_file(reference, folder) if is_file(reference) else reference


def load_algorithm(reference: str, assignments: list[str] | None = None) -> Algorithm:
    """An algorithm by name, or its class or instance in a file, with `setting=value` applied."""
    if outside.is_optimiser(found := resolved(reference)):
        raise TypeError(f"{reference} is an outside optimiser. Run it with hedepso study.")
    algorithm = as_algorithm(found)
    given = {}
    for assignment in assignments or []:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"Write a setting as name=value, not as {assignment!r}.")
        name = name.replace("-", "_")
        given[name] = text
        if not isinstance(getattr(algorithm, name, None), str):
            with contextlib.suppress(ValueError, SyntaxError):  # the setting's own check explains
                given[name] = ast.literal_eval(text.capitalize())
    return settings.apply(algorithm, settings.flatten(given))
