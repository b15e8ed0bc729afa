"""The data that a call's functions and settings lead to, as a checkpoint keeps it."""

from collections.abc import Mapping
from typing import Any

from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.inventory import record
from hedepso_jax.problem.inventory.record import Differences, Inventory
from hedepso_jax.problem.inventory.walk import Roots
from hedepso_jax.runner.checkpoint import fingerprint
from hedepso_jax.runner.job import Job


class Contents:
    """An inventory for the host functions, one for the traced ones, and one for the settings."""

    def __init__(self, job: Job, host_args: tuple[object, ...] | None) -> None:
        problem = job.problem
        functions = record.functions_of(problem)
        on_host = {name: f for name, f in functions.items() if isinstance(f, HostFunction)}
        traced = {name: f for name, f in functions.items() if name not in on_host}
        readers = [problem.is_host, *(c.is_host for c in problem.conditions if c.takes_args)]
        self._host_roots = Roots(on_host, (host_args or ()) if any(readers) else ())
        traced_args = () if all(readers) else fingerprint.traced_args(problem)
        self._taken = {
            "host": Inventory.take(self._host_roots, is_watched=True),
            "traced": Inventory.take(Roots(traced, traced_args), has_code=True),
            "settings": Inventory.take(Roots({}, given=dict(record.rich_settings(job.algorithm)))),
        }
        self._first: dict[str, Inventory | None] = {}

    def as_json(self) -> dict[str, Any]:
        return {
            part: inventory.after(self._first.get(part)).as_json()
            for part, inventory in self._taken.items()
        }

    def look_again(self) -> bool:
        """Note what the host functions have changed, such as counters. True if that is news."""
        kept = self._taken["host"]
        known = len(kept.changing)
        kept.note_changes(Inventory.take(self._host_roots, is_watched=True))
        return len(kept.changing) > known

    def differences(self, stored: Mapping[str, Any], part: str) -> Differences:
        """None are known if the file is older than its inventories."""
        inventory = Inventory.read(stored.get(part))
        return inventory.differences(self._taken[part]) if inventory else Differences([], [])

    def go_on_from(self, stored: Mapping[str, Any]) -> None:
        """Keep the data that the work began with, so that a doubt is raised at every resumption."""
        self._first = {part: Inventory.read(stored.get(part)) for part in ("host", "settings")}
