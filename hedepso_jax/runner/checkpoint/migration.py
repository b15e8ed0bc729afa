"""How an earlier release's checkpoint becomes one of today's.

Entries are named after the fields of the state, as in `state.ledger.best`. Whoever renames or adds
a field adds a row here, so that stored checkpoints still open.
"""

from collections.abc import Callable, Container, Mapping

import jax
import numpy as np

from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.job import Job

Entries = Mapping[str, np.ndarray]

# Today's name of a field, and the name that it had. Whatever lies under the field follows it.
RENAMED: dict[str, str] = {}

# Today's name of an entry, and how to make it from the stored entries, given its shape and type.
ADDED: dict[str, Callable[[Entries, jax.ShapeDtypeStruct], np.ndarray]] = {}


def judged_anew(stored: Entries, wanted: Container[str]) -> Entries:
    """Runs that gave their equalities a band of 1e-4, as runs that must meet them to rounding.

    They lack a `lead`. None of their points counts as feasible until a descent has found it again.
    """
    ledger, minima = "state.ledger", "state.known.catalogue"
    if f"{ledger}.lead.0" not in wanted or f"{ledger}.lead.0" in stored:
        return stored
    anew = {
        name: each + 1e-4 if name.endswith("violation") else each for name, each in stored.items()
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
        f"{minima}.score.value": np.nan,
        f"{minima}.score.violation": np.inf,
    }
    return anew | {
        name: np.full_like(stored[name], blanks[name]) for name in blanks if name in stored
    }


def entry(stored: Entries, name: str, like: jax.ShapeDtypeStruct) -> np.ndarray | None:
    """The array that is called `name` today, or None if `stored` has nothing to give for it."""
    if name in stored:
        return stored[name]
    for new, old in RENAMED.items():
        if f"{name}.".startswith(f"{new}.") and (former := old + name[len(new) :]) in stored:
            return stored[former]
    return ADDED[name](stored, like) if name in ADDED else None


def request(stored: Mapping[str, str], present: Mapping[str, str], job: Job) -> dict[str, str]:
    """The request of format 1 or 2 in today's terms.

    What it holds in another form is taken from the `present` one, and so is left to re-evaluation.
    """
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
    known = {name: text for name, text in stored.items() if name not in unknown}
    return known | {name: text for name, text in present.items() if name in unknown}
