"""Sines, cosines and complex exponentials that a CPU can vectorise, for the user's functions.

XLA calls the C library for one number at a time. So a trace gets two primitives of our own in
their place. These are differentiated and batched like any other, and take their form only when a
program is lowered, since the device and the size of the whole batch are known by then.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var
from jax.interpreters import ad, batching, mlir

from hedepso_jax.core.kernels import computed_once

_FEWEST = 128  # numbers, below which the test for a huge angle costs more than it saves
_LARGEST_ANGLE, _LARGEST_GROWTH = 1.5e9, 80
_HALF_PI = Fraction(0x1921FB54442D18469898CC51701B839A252049C1114CF98E8, 2**192)
_HOLDERS = ("jit", "while", "scan", "cond", "checkpoint", "remat2", "closed_call")
_HOLDERS_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

Pair = tuple[jax.Array, jax.Array]


def _pieces(number: Fraction, count: int, bits: int) -> list[float]:
    """Floats that add up to the number. All but the last have so many bits."""
    cuts = [Fraction(math.floor(number * 2**n), 2**n) for n in range(bits - 1, count * bits, bits)]
    return [float(b - a) for a, b in zip([Fraction(0), *cuts], [*cuts, number], strict=True)]


# A count of quarter turns has up to 30 bits, so its products with the first four are exact.
_QUARTER_TURN = _pieces(_HALF_PI, 4, 23)


def _reduced(angle: jax.Array) -> Pair:
    """The quarter turns, and the rest, which is rounded only once (Cody and Waite 1980)."""
    turns = lax.round(angle * float(1 / _HALF_PI), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = angle - turns * _QUARTER_TURN[0] - turns * _QUARTER_TURN[1]
    lost = turns * -_QUARTER_TURN[4]
    for piece in _QUARTER_TURN[2:4]:
        before, rest = rest, rest - turns * piece
        lost += (before - rest) - turns * piece
    return turns, rest + lost


def _series(square: jax.Array, orders: range) -> jax.Array:
    """Taylor's, from the first of these orders on, divided by that power."""
    *others, total = ((-1) ** (order // 2) / math.factorial(order) for order in orders)
    for coefficient in reversed(others):
        total = total * square + coefficient
    return jnp.asarray(total)


def _by_arithmetic(angle: jax.Array) -> Pair:
    with jax.enable_x64(True):  # which a float32 angle needs too, until it is reduced
        turns, rest = _reduced(angle.astype(np.float64))
        quarter = (turns - 4 * lax.floor(turns / 4)).astype(angle.dtype)
    rest = computed_once(rest.astype(angle.dtype))
    square, last = rest * rest, 18 if angle.dtype == np.float64 else 11
    sine = rest + rest * square * _series(square, range(3, last, 2))
    cosine = 1 + square * _series(square, range(2, last, 2))
    is_odd = jnp.abs(quarter - 2) == 1
    sine, cosine = jnp.where(is_odd, cosine, sine), jnp.where(is_odd, sine, cosine)
    sine = jnp.where(angle == 0, angle, jnp.where(quarter >= 2, -sine, sine))
    return sine, jnp.where(jnp.abs(quarter - 1.5) < 1, -cosine, cosine)


def _by_library(angle: jax.Array) -> Pair:
    return lax.sin(angle), lax.cos(angle)


def _sine_and_cosine(angle: jax.Array) -> Pair:
    if angle.size < _FEWEST:
        return _by_library(angle)
    return lax.cond(jnp.any(jnp.abs(angle) > _LARGEST_ANGLE), _by_library, _by_arithmetic, angle)


def _exponential(power: jax.Array) -> list[jax.Array]:
    def by_parts(power: jax.Array) -> jax.Array:
        (sine, cosine), size = _by_arithmetic(power.imag), lax.exp(power.real)
        return lax.complex(size * cosine, size * sine)

    if power.size < _FEWEST:
        return [lax.exp(power)]
    is_usual = (jnp.abs(power.imag) <= _LARGEST_ANGLE) & (jnp.abs(power.real) <= _LARGEST_GROWTH)
    return [lax.cond(jnp.all(is_usual), by_parts, lax.exp, power)]


def _primitive(
    name: str, plain: Callable[..., Any], on_cpu: Callable[..., Any], slopes: Callable[..., Any]
) -> Primitive:
    """An elementwise one, whose `slopes` follow from its outputs."""
    primitive = Primitive(name)
    primitive.multiple_results, count = True, slopes.__code__.co_argcount

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        outputs = primitive.bind(*primals)
        return outputs, [lax.mul(tangents[0], slope) for slope in slopes(*outputs)]

    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda operand: [operand] * count)
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = lambda x, axes: (primitive.bind(*x), [*axes] * count)
    mlir.register_lowering(primitive, mlir.lower_fun(plain))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), platform="cpu")
    return primitive


_SINE_AND_COSINE = _primitive("sincos", _by_library, _sine_and_cosine, lambda s, c: (c, -s))
_EXPONENTIAL = _primitive("cexp", lambda z: [lax.exp(z)], _exponential, lambda e: [e])


def _within(setting: Any) -> Any:
    """A setting of an equation, which stays the same object unless it holds a wave."""
    if type(setting) is tuple:
        parts = tuple(map(_within, setting))
        return setting if all(a is b for a, b in zip(parts, setting, strict=True)) else parts
    if isinstance(setting, Jaxpr):
        return vectorised(setting)
    if isinstance(setting, ClosedJaxpr) and (new := vectorised(setting.jaxpr)) is not setting.jaxpr:
        return setting.replace(jaxpr=new)
    return setting


def vectorised(jaxpr: Jaxpr) -> Jaxpr:
    """The same trace with our primitives. The sine and the cosine of one angle share theirs."""
    equations: list[JaxprEqn] = []
    unfilled: dict[tuple[int, bool], int] = {}
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        if name in _HOLDERS + _HOLDERS_WITH_RULES:
            inner = {key: _within(setting) for key, setting in settings.items()}
            if any(inner[key] is not settings[key] for key in inner):
                equation = equation.replace(params=inner)
        elif name in ("sin", "cos", "exp") and not any(settings.values()):
            (operand,), (output,), is_cosine = equation.invars, equation.outvars, name == "cos"
            dtype = output.aval.dtype  # type: ignore[attr-defined]
            if name == "exp" and dtype.kind == "c":
                equation = equation.replace(primitive=_EXPONENTIAL, params={})
            elif name != "exp" and dtype in (np.float32, np.float64):
                if (place := unfilled.pop((id(operand), is_cosine), None)) is not None:
                    equations[place].outvars[is_cosine] = output
                    continue
                unfilled[id(operand), not is_cosine] = len(equations)
                outputs = [Var(output.aval), output][:: 1 if is_cosine else -1]
                equation = equation.replace(primitive=_SINE_AND_COSINE, params={}, outvars=outputs)
        equations.append(equation)
    is_same = all(a is b for a, b in zip(equations, jaxpr.eqns, strict=False))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)
