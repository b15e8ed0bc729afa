"""The public interface as lists of plain facts, so that a loss is a fact that has gone."""

import contextlib
import functools
import inspect
import io
import json
import os
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import hedepso_jax as hp

# The members that the manual names. The others are internal.
DOCUMENTED = {
    "Algorithm": "propose accept start phases size diversity init step",
    "AskTell": "ask tell done result",
    "Box": "lower upper",
    "Context": "lower upper width dim progress random better best_index rank order",
    "Context.random": "uniform between integers normal",
    "Fit": "stderr covariance correlation reduced_chi2 undetermined rivals in_doubt doubt plot",
    "HeDEPSO.init()": "position velocity pbest archive nfev score pbest_score archive_score",
    "HeDEPSO.step()": "fun violation nfev",
    "History": "nfev fun violation diversity",
    "Minima": "x fun count",
    "Problem": "__call__ error violation dim box fun args optimum",
    "Proposal": "points active memo",
    "Result": "x fun violation nfev njev nit success status message history best at_bounds aux "
    "minima save load plot __getitem__ __len__",
    "Score": "value violation __getitem__",
    "State": "position score nfev replace extending",
    "studies.Results": "runs history cells select",
    "studies.Study": "read",
}
# Users receive these, and do not construct them.
_RECEIVED = {"Context", "Fit", "History", "Minima", "Result", "State", "Status", "studies.Results"}
# Of "auto". The package sets them, and the revision is meant to rise.
_INTERNAL_SETTINGS = {"revision", "minima"}
# The one kind of list that may shrink and must not grow.
_REQUIRES = " requires"


def losses(released, present):
    """What a program written against `released` could miss in `present`."""
    found = []
    for subject, facts in released.items():
        if subject not in present:
            found.append(f"{subject} is gone")
        elif subject.endswith(_REQUIRES):
            found += [f"{subject} {name} now" for name in present[subject] if name not in facts]
        else:
            found += [f"{subject} lost {fact}" for fact in facts if fact not in present[subject]]
    return found


def describe(study_folder):
    """The facts about the package that is imported. The study supplies tables to look at."""
    results = hp.studies.load(study_folder)
    return {**_names(), **_members(results), **_tables(results), **_command_line()}


def signature(subject, function):
    """The ways to pass each parameter, its default, and which parameters must be given."""
    facts, required = [], []
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.append("*" if parameter.kind is parameter.VAR_POSITIONAL else "**")
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts.append(f"{name} at {place}")
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            facts.append(f"{name} by name")
        if parameter.default is parameter.empty:
            required.append(name)
        else:
            facts += _values(name, parameter.default)
    return {f"{subject}()": facts, f"{subject}(){_REQUIRES}": required}


def _values(name, value):
    """An algorithm or a polish is its settings and its class, whose name stored files hold."""
    if not isinstance(value, hp.Algorithm | hp.BFGS | hp.LBFGS):
        return [f"{name}={value!r}"]
    facts = [f"{name}={type(value).__name__}"]
    for setting in inspect.signature(type(value)).parameters:
        if setting not in _INTERNAL_SETTINGS:
            facts += _values(f"{name}.{setting}".lstrip("."), getattr(value, setting))
    return facts


def _names():
    facts = {
        "Status codes": [f"{status.name}={status.value}" for status in hp.Status],
        "suites.names": list(hp.suites.names()),
    }
    for prefix, module in {"": hp, "suites.": hp.suites, "studies.": hp.studies}.items():
        facts[f"{prefix}__all__"] = [name for name in module.__all__ if hasattr(module, name)]
        for name in facts[f"{prefix}__all__"]:
            thing = getattr(module, name)
            is_warning = isinstance(thing, type) and issubclass(thing, Warning)  # no signature
            if callable(thing) and prefix + name not in _RECEIVED and not is_warning:
                facts |= signature(prefix + name, thing)
    return facts


def _examples(results):
    """An object of each kind in `DOCUMENTED`, obtained as a user would obtain it."""
    seen = {}

    class Onlooker(hp.Algorithm):
        def propose(self, state, context):
            seen.update({"State": state, "Context": context, "Context.random": context.random})
            return state.position

        def accept(self, state, proposal, score, context):
            seen.update({"Proposal": proposal, "Score": score})
            return state

    problem, default = hp.Problem(jnp.sum, [(0, 1)] * 2), hp.HeDEPSO()
    result = hp.minimize(problem, algorithm=Onlooker(), max_evals=200, history=2)
    state = jax.eval_shape(lambda: default.init(problem, jax.random.key(0), 200))
    fit = hp.least_squares(lambda x: x - jnp.array([0.2, 0.4]), [(0, 1)])
    return seen | {
        "Algorithm": hp.Algorithm(),
        "AskTell": hp.AskTell([(0, 1)] * 2, algorithm=Onlooker()),
        "Box": problem.box,
        "Fit": fit,
        "HeDEPSO.init()": state,
        "HeDEPSO.step()": jax.eval_shape(functools.partial(default.step, problem), state)[1],
        "History": result.history,
        "Minima": fit.minima,
        "Problem": problem,
        "Result": result,
        "studies.Results": results,
        "studies.Study": hp.studies.Study("classic/sphere"),
    }


def _members(results):
    facts, examples = {}, _examples(results)
    for kind, names in DOCUMENTED.items():
        # `dir`, since a property of an object that was traced may no longer be computed.
        present = [name for name in names.split() if name in dir(examples[kind])]
        facts[f"{kind} members"] = present
        for name in present:
            if inspect.isroutine(inspect.getattr_static(examples[kind], name)):
                facts |= signature(f"{kind}.{name}", getattr(examples[kind], name))
    return facts


def _tables(results):
    tables = {name: getattr(results, name) for name in ("runs", "history", "cells")}
    tables |= {name: getattr(hp.studies, name)(results) for name in ("summary", "compare", "ranks")}
    return {f"columns of {name}": list(map(str, table.columns)) for name, table in tables.items()}


def _printed(*words):
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["hedepso", *words]),
        contextlib.redirect_stdout(output),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("hedepso_jax", run_name="__main__")
    return output.getvalue()


def _run_with_defaults():
    """In a process of its own, since the command changes JAX's settings."""
    command = [sys.executable, "-m", "hedepso_jax", "run", "classic/sphere", "--json"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        folder = Path(hp.__file__).parents[1]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def _command_line():
    facts = {}
    for command in ("run", "list", "study", "report", "export"):
        usage = _printed(command, "--help").partition("\n\n")[0]
        flags = re.findall(r"\[(--[\w-]+)( ?)", usage)
        facts[f"hedepso {command}"] = [flag + " VALUE" * bool(value) for flag, value in flags]
    listing, run = json.loads(_printed("list", "--json")), _run_with_defaults()
    defaults = ("algorithm", "dim", "runs", "seed", "max_evals", "precision")
    facts["hedepso run --json"] = [*run, *(f"{name}={run.get(name)}" for name in defaults)]
    facts |= {f"hedepso list --json: {key}": list(names) for key, names in listing.items()}
    for name in listing["algorithms"]:
        facts[f"algorithm {name}"] = _values("", hp.algorithm(name))
    return facts
