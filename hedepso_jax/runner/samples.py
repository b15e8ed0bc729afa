"""Recognising a problem's functions by what they return at some stored points.

A traced function is sampled at a few points. A host function is never called to make a sample: one
of the answers that the search paid for is kept, and only that one is asked for again.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, flags
from hedepso_jax.problem import constraints, rows
from hedepso_jax.problem.evaluation import Evaluator, valued
from hedepso_jax.problem.noisy import NO_KEY
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling import programs

OBJECTIVE = "objective"
VIOLATION = "violation"  # which is all that older files hold of the constraints
OLD_BAND = 1e-4  # within which older files took an equality as met

_PROBES = 32  # which cost less than a generation
_MOST_NUMBERS = 10_000  # in the samples at all the probes, after which no more are taken
_LAST_BITS = 32  # of a value, in units of its last place, that another program may round otherwise
_CLEAR = 1e-3  # a change by this share of a host function's value is never put down to rounding
_REPEATS = 8  # of a noisy call, whose draws may be whole numbers and so agree by chance
_LUCK = 10  # how far the luckiest draw of a search may lie from those, in units of their range


def outputs_at(
    frozen: Problem,
    given: Problem,
    point: np.ndarray,
    key: np.ndarray = NO_KEY,
    row: int = 0,
    labels: Iterable[int] | None = None,
) -> list[np.ndarray]:
    """A vector for each constraint and then the objective, or for the `labels` among those.

    `frozen` is from `admit`, and `given` is the user's own Problem, whose args host functions get.
    `point` holds the flat values of the variables, and `row` is that of `hp.each`, or the place
    of a run among those of all rows.
    """
    point, calls = np.asarray(point, checks.float_type()), Evaluator(frozen).host_calls
    roles = [(each.function, each.takes_args, None) for each in frozen.conditions]
    traced: list[Any] = [*roles, (frozen.function, True, key if frozen.is_noisy else None)]
    row %= len(frozen.table[0]) if frozen.table else 1
    data = rows.filled(frozen.data, (array[row] for array in frozen.table or ()))

    def output(label: int) -> Any:
        if (call := calls[label]) is not None:
            args = given.args_of_row(row) if call.takes_args else ()
            inputs = (point[None], key[None]) if call.function.vectorized else (point, key)
            with flags.restored():
                return call.at(frozen.box.layout, *inputs, args)
        bound, takes_args, words = traced[label]
        # An equal trace from an earlier call is compiled already.
        trace = programs.FACTS.get(("sampled", bound.trace), lambda: bound.trace)
        leaves = jax.tree.leaves((words, data if takes_args else ()))
        return dataclasses.replace(bound, trace=trace)(point, *leaves)

    labels = range(len(calls)) if labels is None else labels
    return [np.asarray(output(label), float).ravel() for label in labels]


class Sample(NamedTuple):
    """What a function gave at a point. For residuals, that is the objective's value.

    `slack` is the rounding that a host function is allowed, since it cannot be measured later.
    One at a `probe` holds that number and no `point`, which may be long.
    """

    function: str
    point: np.ndarray
    values: np.ndarray
    slack: np.ndarray = np.zeros(1)
    key: np.ndarray = NO_KEY
    row: int = 0
    probe: int | None = None

    def as_json(self) -> dict[str, Any]:
        arrays = {
            name: as_text(getattr(self, name)) for name in ("point", "values", "slack", "key")
        }
        return {"function": self.function, **arrays, "row": self.row, "probe": self.probe}

    @classmethod
    def read(cls, stored: Any) -> "Sample":
        """Undo `as_json`. Anything else raises a KeyError, a TypeError or a ValueError."""
        point, values, slack, key = (
            from_text(stored[name]) for name in ("point", "values", "slack", "key")
        )
        slack, key = np.broadcast_to(slack, values.shape), key.astype(np.uint32).reshape(2)
        probe = None if stored["probe"] is None else int(stored["probe"])
        return cls(str(stored["function"]), point, values, slack, key, int(stored["row"]), probe)


def as_text(numbers: Any) -> str:
    """Numbers with all their digits, since strict JSON has no NaN."""
    return " ".join(map(repr, np.ravel(numbers).tolist()))


def from_text(text: str) -> np.ndarray:
    """Undo `as_text`."""
    return np.array(str.split(text), float)


def of_score(
    point: np.ndarray, value: float, violation: float | None, row: int = 0
) -> list[Sample]:
    """The samples that a point's score amounts to, for stored work that has no others."""
    values = np.array([value], float)
    found = [Sample(OBJECTIVE, point, values, _slack(values, np.ones(1)), row=row)]
    if violation is not None:
        slack = np.full(1, _eps(values) ** 0.75)
        found.append(Sample(VIOLATION, point, np.array([violation], float), slack, row=row))
    return found


def _eps(values: np.ndarray) -> float:
    """Fractions that float32 holds exactly were most likely computed in it."""
    with np.errstate(all="ignore"):
        is_single = np.all(values.astype(np.float32) == values) and np.any(values % 2**-8)
    return float(np.finfo(np.float32 if is_single else checks.float_type()).eps)


def _slack(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A value is often a small difference of terms, whose size its `spread` nearby betrays."""
    return np.nan_to_num(np.fmin(_eps(values) ** 0.75 * spread, _CLEAR * np.abs(values)))


def agree(stored: np.ndarray, found: np.ndarray, slack: np.ndarray) -> bool:
    """Whether two vectors differ by no more than rounding."""
    if stored.shape != found.shape:
        return False
    return np.allclose(found, stored, _LAST_BITS * _eps(stored), slack, equal_nan=True)


class Witness:
    """Takes samples of one call's functions, and holds them to those of an earlier call."""

    def __init__(self, frozen: Problem, given: Problem) -> None:
        self._problem, self._outputs = frozen, functools.partial(outputs_at, frozen, given)
        count, self._box = len(frozen.conditions), jax.device_get(frozen.box)
        self.names = [*(f"constraint {number + 1}" for number in range(count)), OBJECTIVE]
        calls = dict(zip(self.names, Evaluator(frozen).host_calls, strict=True))
        self._traced = [name for name, call in calls.items() if call is None]
        self._first: dict[str, Sample] = {}
        self._kept: dict[str, Sample] = {}
        self._spread: dict[str, np.ndarray] = {}

    @functools.cached_property
    def probed(self) -> list[Sample]:
        """The traced functions' samples at points across the box."""
        found: list[Sample] = []
        for probe in range(_PROBES):
            if sum(each.values.size for each in found) < _MOST_NUMBERS:
                taken = self.take(self._probe(probe))
                found += [each._replace(point=np.zeros(0), probe=probe) for each in taken]
        return found

    def _probe(self, number: int) -> np.ndarray:
        """Files hold only the number, so the point must never change."""
        box = self._box
        shares = (number * box.dim + np.arange(1, box.dim + 1)) * 0.6180339887 % 1
        return self._within(box.lower + shares * (box.upper - box.lower))

    def take(self, point: np.ndarray, row: int = 0) -> list[Sample]:
        """New samples of the traced functions."""
        blank = (Sample(name, point, np.zeros(0), row=row) for name in self._traced)
        return [each._replace(values=self._measure(each, each.point)) for each in blank]

    def of_host(self) -> list[Sample]:
        """Each host function's first answer, which other searches may share, and the one kept."""
        return [*self._first.values(), *self._kept.values()]

    @np.errstate(all="ignore")
    def note(
        self, label: int, row: int, points: np.ndarray, keys: np.ndarray | None, outputs: np.ndarray
    ) -> None:
        """See some answers of a host function, and keep the one that would best show an edit."""
        name = self.names[label]
        values = self._value(outputs) if name == OBJECTIVE else outputs

        def sample(place: int) -> Sample:
            key = NO_KEY if keys is None else keys[place].copy()
            slack = _slack(values[place], _LAST_BITS * np.abs(values[place]))
            return Sample(name, points[place].copy(), values[place].copy(), slack, key, row)

        if name not in self._first:
            self._first[name] = sample(0)
        self._kept.setdefault(name, self._first[name])
        # Zero, infinity and NaN stay what they are under many an edit.
        places = np.flatnonzero((np.isfinite(values) & (values != 0)).any(axis=1))
        if name == OBJECTIVE:
            kept = self._kept[name].values[0]
            places = places[~(values[places, 0] >= kept) | (kept == 0) | np.isinf(kept)]
            for place in places[np.argsort(-values[places, 0])]:
                self._descend(sample(place))
        elif len(places):
            # The latest is near the best point. One on the boundary would hide a change of sign.
            sizes = np.nan_to_num(np.abs(values[places]))
            is_first = name not in self._spread
            usual = self._spread.setdefault(name, np.quantile(sizes, 0.5, axis=0, method="lower"))
            for place in places[(sizes >= _CLEAR * usual).all(axis=1) | is_first][-1:]:
                self._kept[name] = sample(place)

    def _descend(self, lower: Sample) -> None:
        """Follow the best point, but not on its last steps, to where a value is all rounding."""
        kept = self._kept[OBJECTIVE]
        step, size = np.abs(lower.point - kept.point).max(), np.abs(lower.point).max()
        is_telling = np.isfinite(kept.values[0]) and kept.values[0] != 0
        if is_telling and step > 0.1 * size:
            self._spread[OBJECTIVE] = np.abs(kept.values - lower.values)
        if not is_telling or step > np.finfo(checks.float_type()).eps ** 0.4 * size:
            spread = self._spread.get(OBJECTIVE, _LAST_BITS * np.abs(lower.values))
            self._kept[OBJECTIVE] = lower._replace(slack=_slack(lower.values, spread))

    def difference(self, stored: Sequence[Sample]) -> str | None:
        """What the functions now give otherwise. A host function is asked for its last sample."""
        last = {each.function: place for place, each in enumerate(stored)}
        for place, sample in enumerate(stored):
            name, probe = sample.function, sample.probe
            each = sample if probe is None else sample._replace(point=self._probe(probe))
            needed = self.names[:-1] if name == VIOLATION else [name]
            if not set(needed) <= set(self.names) or len(each.point) != self._box.dim:
                return "it had other constraints or variables"
            is_traced = set(needed) <= set(self._traced)
            if not is_traced and place != last[name]:
                continue
            found = self._measure(each, each.point)
            if not agree(each.values, found, each.slack) and not (
                agree(each.values, found, self._rounding(each, found))
                if is_traced
                else self._ignores_key(each, found)
            ):
                there, here = (_shown(values) for values in (each.values, found))
                return f"its {name} gave {there} at {_shown(each.point)}, and now gives {here}"
            if not is_traced and name != VIOLATION:
                self._kept.setdefault(name, each)
                self._first.setdefault(name, next(s for s in stored if s.function == name))
        return None

    def _ignores_key(self, sample: Sample, found: np.ndarray) -> bool:
        """A noisy simulator that has a generator of its own can only come near its old value."""
        if not (self._problem.is_noisy and sample.function == OBJECTIVE):
            return False
        draws = [found, *(self._measure(sample, sample.point) for _ in range(_REPEATS))]
        finite = np.extract(np.isfinite(draws), draws)
        return bool(len(finite) and abs(sample.values[0] - finite.mean()) <= _LUCK * np.ptp(finite))

    def _measure(self, sample: Sample, point: np.ndarray) -> np.ndarray:
        if sample.function == VIOLATION:
            parts = self._outputs(point, sample.key, sample.row, range(len(self.names) - 1))
            for label, part in enumerate(parts):  # so that the next file has their values
                if self.names[label] not in self._traced:
                    self.note(label, sample.row, point[None], None, part[None])
            values, low, high = constraints.join(self._problem.conditions, parts, (), np)  # type: ignore[arg-type]
            least, most = (
                constraints.violation(values, low - band, high + band, np)
                for band in (OLD_BAND * (low == high), 0)
            )
            return np.clip(sample.values, least, most)
        (found,) = self._outputs(point, sample.key, sample.row, [self.names.index(sample.function)])
        return self._value(found[None])[0] if sample.function == OBJECTIVE else found

    def _value(self, outputs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(valued(self._problem, outputs, False)[0], float)[:, None]

    def _rounding(self, sample: Sample, found: np.ndarray) -> np.ndarray:
        """What a move of the point in its last digits could change, as another compiler might.

        A short step shows the noise, and a long one the size of the terms. The gentler side of each
        counts, since the other may be a wall.
        """
        box, move = self._box, _eps(found) ** 0.75
        centre = np.asarray(box.coordinates(sample.point))
        scale = np.maximum(np.abs(centre), np.minimum(box.upper - box.lower, 1))
        slack = np.zeros_like(found)
        for step in (move, 0.03):
            sides = (self._within(centre + sign * step * scale) for sign in (-1, 1))
            with np.errstate(invalid="ignore"):
                changes = np.abs([self._measure(sample, side) - found for side in sides])
            least = np.where(changes > 0, changes, np.inf).min(axis=0)
            slack = np.maximum(slack, np.where(least < np.inf, least, 0) * 4 * move / step)
        return slack

    def _within(self, coordinates: np.ndarray) -> np.ndarray:
        """The values at the nearest point that a search could evaluate."""
        box, is_whole = self._box, self._problem.integrality
        near = np.clip(coordinates, box.lower, box.upper)
        if is_whole is not None:
            whole = np.clip(np.round(near), np.ceil(box.lower), np.floor(box.upper))
            near = np.where(is_whole, whole, near)
        return box.values(near.astype(checks.float_type()))


def _shown(numbers: np.ndarray) -> str:
    text = ", ".join(map(repr, numbers[:6].tolist())) + ", ..." * (len(numbers) > 6)
    return text if len(numbers) == 1 else f"[{text}]"
