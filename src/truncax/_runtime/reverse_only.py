"""Hands JAX a rule that exists only in reverse mode.

`jax.custom_vjp` would do, but its errors cannot say what to use instead, and under `vmap` it makes
a gradient for each lane of a matrix that all lanes share.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from truncax._runtime import primitives

_NO_SECOND_DERIVATIVE = (
    "Second derivatives are not supported through truncax's draws: their gradient cannot be"
    " differentiated again. Use a first-order method or, to hold the draws fixed, pass"
    " jax.lax.stop_gradient(target)."
)


def tangent_of(
    output: Array, saved: Any, fixed: Any, tangents: Sequence[Array], transpose: Callable[..., Any]
) -> Array:
    """The tangent of `output`: a linear map of `tangents` that only reverse mode can use.

    `transpose(cotangent, output, saved, fixed, shapes)` returns one array of each of the tangents'
    `shapes`. A `vmap` gives every array but those of `fixed` one more leading axis, of size 1 if
    the array is not mapped.
    """
    known, tree = jax.tree.flatten((output, saved, fixed))
    first_fixed = len(known) - len(jax.tree.leaves(fixed))
    return _tangent().bind(
        *known, *tangents, tree=tree, first_fixed=first_fixed, transpose=transpose
    )


def _tangent_transposed(
    cotangent: Array, *operands: Any, tree: Any, first_fixed: int, transpose: Callable[..., Any]
) -> Sequence[Array | None]:
    known, tangents = operands[: tree.num_leaves], operands[tree.num_leaves :]
    # The transpose may loop until its cotangent fades. JAX would differentiate that wrongly.
    cotangent, known = refusing_derivatives(_NO_SECOND_DERIVATIVE)((cotangent, known))
    wanted = [isinstance(tangent, jax.ShapeDtypeStruct) for tangent in tangents]
    shapes = [tangent.shape for tangent in tangents]
    results = zip(wanted, transpose(cotangent, *tree.unflatten(known), shapes), strict=True)
    return [None] * len(known) + [result if needed else None for needed, result in results]


def _tangent_batched(
    operands: Sequence[Array], axes: Sequence[Any], **params: Any
) -> tuple[Array, int]:
    fixed = slice(params["first_fixed"], params["tree"].num_leaves)
    leading = [
        leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(operands, axes, strict=True)
    ]
    size = next(len(leaf) for leaf, axis in zip(leading, axes, strict=True) if axis is not None)
    leading[0] = jnp.broadcast_to(leading[0], (size, *leading[0].shape[1:]))
    leading[fixed] = operands[fixed]
    return _tangent().bind(*leading, **params), 0


def _refuse_forward_mode(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "Forward mode (jax.jvp, jax.jacfwd, jax.linearize) is not supported through truncax's"
        " draws. Use reverse mode: jax.grad, jax.vjp or jax.jacrev. To hold the draws fixed, pass"
        " jax.lax.stop_gradient(target)."
    )


def _refuse_second_derivative(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(_NO_SECOND_DERIVATIVE)


@functools.cache
def _tangent() -> Any:
    return primitives.linear(
        "truncax_tangent",
        forward=_refuse_forward_mode,
        derivative=_refuse_second_derivative,
        transposed=_tangent_transposed,
        batched=_tangent_batched,
    )


def refusing_derivatives(message: str) -> Callable[[Any], Any]:
    """The identity on pytrees, which raises a TypeError if it is differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise TypeError(message)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity
