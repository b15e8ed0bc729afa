"""Between runs and the entries of a checkpoint, which may be those of an earlier release.

Entries are named after the fields of the state, as in `state.ledger.best`. An algorithm's own field
that a file lacks, or holds in another form, begins anew from the minima that the file knows.
"""

import dataclasses
import functools
from collections.abc import Container, Mapping
from typing import Any

import jax
import numpy as np

from hedepso_jax.algorithms.auto import evidence
from hedepso_jax.core.types import PyTree
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.runs import Run
from hedepso_jax.runner.samples import OLD_BAND
from hedepso_jax.search import engine
from hedepso_jax.search.records import State

Entries = Mapping[str, np.ndarray]

_COMMON = [field.name for field in dataclasses.fields(State)]
# The points and values of the minima, in each form of "auto" and of Plus.
_MINIMA = [
    ("state.known.catalogue.x", "state.known.catalogue.score.value"),
    ("state.minima.position", "state.minima.score.value"),
    ("state.swarm.position", "state.swarm.score.value"),
]
# What version 0.2.0 called the entries that a result of "auto" reports.
_RENAMED = {
    "state.tally.best.value": "state.known.best.value",
    "state.tally.best.violation": "state.known.best.violation",
    "state.tally.found_at": "state.known.found_at",
    "state.tally.descents": "state.known.evidence.descents",
    "state.tally.hits": "state.known.evidence.hits",
    "state.tally.random_hits": "state.known.evidence.hits",
    "state.tally.searches": "state.known.evidence.searches",
    "state.tally.is_enough": "state.ledger.tolerance.is_met",
}


def _named(tree: PyTree, prefix: str) -> dict[str, Any]:
    return {
        ".".join([prefix, jax.tree_util.keystr(path, simple=True, separator=".")]).strip("."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def as_entries(run: Run, is_complete: np.ndarray) -> dict[str, Any]:
    """The arrays of a file. Which stage is due follows from the state."""
    flags = {"is_searching": run.stage != engine.OVER, "is_complete": is_complete}
    return _named(run.state, "state") | _named(run.history, "history") | flags


def as_runs(
    stored: Entries, like: Run, count: int, setup: engine.Setup, is_revised: bool
) -> tuple[Run, np.ndarray]:
    """Undo `as_entries`, for so many runs. A KeyError names an entry that is needed and lacking."""
    stored = _judged_anew(stored, _named(like.state, "state"))

    def read(like: PyTree, prefix: str, entries: Entries = stored) -> PyTree:
        wanted = _named(like, prefix)
        for name, leaf in wanted.items():
            if (entries[name].shape, entries[name].dtype) != ((count, *leaf.shape), leaf.dtype):
                raise KeyError(name)
        return jax.tree.unflatten(jax.tree.structure(like), [entries[name] for name in wanted])

    common = {name: read(getattr(like.state, name), f"state.{name}") for name in _COMMON}

    @functools.cache
    def anew() -> Entries:
        state = State(**common).replace(position=_with_minima(common["position"], stored))
        begun = jax.jit(jax.vmap(engine.started, (None, 0)))(setup, state)
        entries = _named(jax.device_get(begun), "state")
        return entries | _carried_over(stored, entries)

    own = {}
    for name in vars(like.state).keys() - _COMMON:
        part = getattr(like.state, name), f"state.{name}"
        try:
            own[name] = read(*part, {} if is_revised else stored)
        except KeyError:
            if not type(setup.method).__module__.startswith("hedepso_jax."):
                raise
            own[name] = read(*part, anew())
    flag = jax.ShapeDtypeStruct((), bool)
    stage = np.where(read(flag, "is_searching"), 0, engine.OVER).astype(np.int32)
    run = Run(type(like.state)(**common, **own), read(like.history, "history"), stage)
    return run, read(flag, "is_complete")


def _with_minima(position: np.ndarray, stored: Entries) -> np.ndarray:
    """The first population, with the best known minima in its first places."""
    position = position.copy()
    for x, values in ((stored[x], stored[values]) for x, values in _MINIMA if x in stored):
        order = np.argsort(values, axis=1)[:, : position.shape[1], None]
        is_known = np.isfinite(np.take_along_axis(values[..., None], order, 1))
        np.copyto(position[:, : order.shape[1]], np.take_along_axis(x, order, 1), where=is_known)
    return position


def _carried_over(stored: Entries, wanted: Entries) -> dict[str, np.ndarray]:
    """The evidence and the list of minima of "auto" in version 0.2.0, under today's names."""
    old = "state.known.catalogue"
    if f"{old}.x" not in stored:
        return {}
    found = {name: stored[then] for name, then in _RENAMED.items() if name in wanted}
    # With tol=0 it gave no verdict, so a search that is over is judged by its votes.
    votes = found["state.tally.hits"] + evidence.SEARCH_VOTES * found["state.tally.searches"]
    is_over = ~stored["is_searching"] & np.isnan(stored["state.ledger.target"])
    has_votes = is_over & (votes >= evidence.VOTES)
    found["state.tally.is_enough"] = found["state.tally.is_enough"] | has_votes
    if (listed := wanted.get("state.catalogue.value")) is not None:
        values = np.where(stored[f"{old}.count"] > 0, stored[f"{old}.score.value"], np.inf)
        places = np.arange(len(values))[:, None], np.argsort(values, axis=1)[:, : listed.shape[1]]
        parts = {"x": stored[f"{old}.x"], "value": values, "count": stored[f"{old}.count"]}
        found |= {f"state.catalogue.{name}": part[places] for name, part in parts.items()}
    return found


def _judged_anew(stored: Entries, wanted: Container[str]) -> Entries:
    """Runs that gave their equalities a band of 1e-4, as runs that must meet them to rounding.

    They lack a `lead`. None of their points counts as feasible until a descent has found it again.
    """
    ledger, minima = "state.ledger", "state.known.catalogue"
    if f"{ledger}.lead.0" not in wanted or f"{ledger}.lead.0" in stored:
        return stored
    anew = {
        name: each + OLD_BAND if name.endswith("violation") else each
        for name, each in stored.items()
    }
    anew[f"{ledger}.lead.0"] = stored[f"{ledger}.best"]
    for part in ("value", "violation"):
        anew[f"{ledger}.lead.1.{part}"] = anew[f"{ledger}.best_score.{part}"]
    budget = stored[f"{ledger}.max_evals"]  # of which some runs kept nothing for a polish
    anew[f"{ledger}.search_evals"] = np.minimum(
        stored[f"{ledger}.search_evals"], budget - budget // 50
    )
    blanks: dict[str, float] = {
        "is_complete": False,
        "is_searching": True,
        f"{ledger}.tolerance.is_met": False,
    }
    blanks |= {
        f"{minima}.count": 0,
        "state.known.evidence.hits": 0,
        "state.known.evidence.searches": 0,
        f"{minima}.score.value": np.nan,
        f"{minima}.score.violation": np.inf,
    }
    return anew | {
        name: np.full_like(stored[name], blanks[name]) for name in blanks if name in stored
    }


def incomparable(stored: Mapping[str, str], present: Mapping[str, str], job: Job) -> set[str]:
    """What a request of format 1 or 2 lacks or holds in another form. Re-evaluation must serve."""
    # The state holds the ε that a run began with, whatever the default has become.
    unknown = {"args", "constraints", "constraints' limits", "noisy", "spent", fingerprint.RULE}
    unknown |= {"variables"} - stored.keys()
    settings = {name for name in {**stored, **present} if name.startswith("algorithm.")}
    unknown |= {name for name in settings if fingerprint.is_digest(present.get(name))}
    if stored.get("rows of hp.each") == fingerprint.digest(job.problem.table):
        unknown.add("rows of hp.each")
    has_equalities = any(np.any(each.is_equality) for each in job.problem.conditions)
    if has_equalities and stored.get("algorithm.polish") == "None":  # they may now bring a polish
        unknown |= {name for name in settings if name.startswith("algorithm.polish")}
    return unknown
