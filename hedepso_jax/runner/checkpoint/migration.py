"""How an earlier release's checkpoint becomes one of today's.

Entries are named after the fields of the state, as in `state.ledger.best`. Whoever renames or adds
a field converts the stored entries here, so that older checkpoints still open.
"""

from collections.abc import Container, Mapping

import numpy as np

from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.samples import OLD_BAND

Entries = Mapping[str, np.ndarray]


def judged_anew(stored: Entries, wanted: Container[str]) -> Entries:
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
