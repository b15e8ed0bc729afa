"""An optimiser from outside: a Python function that is given a function to minimise."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import ClassVar

from hedepso_jax.core.settings import Settings
from hedepso_jax.problem.problem import Problem

_PASSED = ("fun", "bounds", "max_evals", "seed")
_SIGNATURE = f"def optimiser({', '.join(_PASSED)})"


class Outside(Settings):
    """The base of a class for each optimiser, whose settings are that function's keywords."""

    _optimiser: ClassVar[Callable[..., object]]

    def __call__(self, *given: object) -> None:
        keywords = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        type(self)._optimiser(*given, **keywords)


def is_optimiser(given: object) -> bool:
    """Whether it is a function, and no class, problem or algorithm of ours."""
    return callable(given) and not isinstance(given, type | Problem | Settings)


def _name(optimiser: object) -> str:
    inner = optimiser.func if isinstance(optimiser, functools.partial) else optimiser
    return getattr(inner, "__name__", type(inner).__name__).replace("<lambda>", "optimiser")


def _means_another_thing(place: int, parameter: inspect.Parameter) -> bool:
    """Many a function takes four arguments, but not those that we pass."""
    if parameter.name in _PASSED:
        return place != _PASSED.index(parameter.name)
    has_default = parameter.default is not parameter.empty
    return place < len(_PASSED) and (has_default or parameter.name == "x0")


def _keywords(optimiser: Callable[..., object]) -> dict[str, object]:
    """The defaults of the parameters that follow the four that we pass."""
    signature = inspect.signature(optimiser)
    try:
        taken = signature.bind(None, None, None, None).arguments
    except TypeError:
        taken = {}
    places = enumerate(signature.parameters.values())
    if not taken or any(_means_another_thing(*pair) for pair in places):
        raise TypeError(
            f"{_name(optimiser)} takes {signature}, but an optimiser is called as `{_SIGNATURE}`, "
            "and any further parameters need defaults. Call it from a function of that form."
        )
    return {
        name: parameter.default
        for name, parameter in signature.parameters.items()
        if name not in taken
        and parameter.default is not parameter.empty
        and parameter.kind is not parameter.POSITIONAL_ONLY
    }


def _field(default: object) -> object:
    if type(default).__hash__ is None:  # a dataclass refuses a list or an array as a default
        return dataclasses.field(default_factory=lambda: default)
    return dataclasses.field(default=default)


def adapted(optimiser: Callable[..., object]) -> Outside:
    """The optimiser with its defaults as settings, so that a study can label and vary them."""
    keywords = _keywords(optimiser)
    members = {name: _field(default) for name, default in keywords.items()}
    members |= {"__annotations__": dict.fromkeys(keywords, object), "__module__": __name__}
    return type(_name(optimiser), (Outside,), members | {"_optimiser": staticmethod(optimiser)})()


def check_problem(problem: Problem) -> None:
    """Refuse what a single value cannot tell the optimiser."""
    if problem.conditions or problem.is_noisy:
        raise ValueError(
            f"An outside optimiser is told only a value, so it cannot be scored on a problem with "
            f"{'constraints' if problem.conditions else 'noise'}. Leave that problem out, or write "
            "the optimiser as an hp.Algorithm."
        )
