"""Hands JAX a rule that exists only in reverse mode.

`jax.custom_vjp` would do, but its errors cannot say what to use instead, and under `vmap` it makes
a gradient for each lane of a matrix that all lanes share.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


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
    return _tangent.bind(*known, *tangents, tree=tree, first_fixed=first_fixed, transpose=transpose)


def _tangent_transposed(
    cotangent: Array, *operands: Any, tree: Any, first_fixed: int, transpose: Callable[..., Any]
) -> Sequence[Array | None]:
    known, tangents = operands[: tree.num_leaves], operands[tree.num_leaves :]
    cotangent, known = _not_differentiable((ad.instantiate_zeros(cotangent), known))
    shapes = [(t.aval if ad.is_undefined_primal(t) else t).shape for t in tangents]
    results = zip(tangents, transpose(cotangent, *tree.unflatten(known), shapes), strict=True)
    return [None] * len(known) + [r if ad.is_undefined_primal(t) else None for t, r in results]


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
    return _tangent.bind(*leading, **params), 0


def _refuse_forward_mode(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "Forward mode (jax.jvp, jax.jacfwd, jax.linearize) is not supported through truncax's"
        " draws. Use reverse mode: jax.grad, jax.vjp or jax.jacrev. To hold the draws fixed, pass"
        " jax.lax.stop_gradient(target)."
    )


def _refuse_second_derivative(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "Second derivatives are not supported through truncax's draws: their gradient cannot be"
        " differentiated again. Use a first-order method or, to hold the draws"
        " fixed, pass jax.lax.stop_gradient(target)."
    )


@jax.custom_jvp
def _not_differentiable(tree: Any) -> Any:
    """The transpose may loop until its cotangent fades. JAX would differentiate that wrongly."""
    return tree


_not_differentiable.defjvp(_refuse_second_derivative)

_tangent = Primitive("truncax_tangent")
_tangent.def_abstract_eval(lambda output, *_, **__: output)
_tangent.def_impl(_refuse_forward_mode)
mlir.register_lowering(_tangent, _refuse_forward_mode)
ad.primitive_jvps[_tangent] = _refuse_second_derivative
ad.primitive_transposes[_tangent] = _tangent_transposed
batching.primitive_batchers[_tangent] = _tangent_batched
