"""Every use of JAX's interpreters, which are less stable than the rest of it.

They are imported on first use, so that a change in them cannot break `import truncax`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from truncax._runtime import hardware

Result = TypeVar("Result")


def for_platform(function: Callable[..., Result], like: Result, *arguments: Any) -> Result:
    """`function(*arguments)`, traced only once the platform is known, under its hardware.

    `lax.platform_dependent` would trace it for every platform. The result has the types of `like`,
    and cannot be differentiated. `function` must close over no tracer.
    """
    leaves, tree = jax.tree.flatten(arguments)
    results, result_tree = jax.tree.flatten(like)
    # A program may be lowered outside the contexts in which it was traced.
    chosen, x64 = hardware.chosen(), jax.enable_x64.value

    def run(platform: str, *leaves: Any) -> list[Any]:
        with (
            hardware.using(chosen or hardware.of_platform(platform)),
            jax.enable_x64(x64),
            jax.default_matmul_precision("highest"),
        ):
            return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    results = _deferred().bind(*results, *leaves, run=run, count=len(results))
    return jax.tree.unflatten(result_tree, results)


@functools.cache
def _deferred() -> Any:
    """Its first `count` operands only give the types of its results."""
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    def now(*operands: Any, run: Any, count: int, platform: str | None = None) -> Any:
        return run(platform or hardware.platform_of(operands), *operands[count:])

    def lower(platform: str, context: Any, *operands: Any, **parameters: Any) -> Any:
        function = functools.partial(now, platform=platform, **parameters)
        return mlir.lower_fun(function)(context, *operands)

    def batched(operands: Any, axes: Any, run: Any, count: int) -> Any:
        def run_each(platform: str, *leaves: Any) -> Any:
            return jax.vmap(functools.partial(run, platform), tuple(axes[count:]))(*leaves)

        like = jax.vmap(lambda *leaves: leaves[:count], tuple(axes))(*operands)
        return primitive.bind(*like, *operands[count:], run=run_each, count=count), [0] * count

    primitive = Primitive("truncax_for_platform")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *types, run, count: types[:count])
    primitive.def_impl(now)
    mlir.register_lowering(primitive, functools.partial(lower, "cpu"), platform="cpu")
    mlir.register_lowering(primitive, functools.partial(lower, "accelerator"))
    batching.primitive_batchers[primitive] = batched
    return primitive


def linear(name: str, *, forward: Any, derivative: Any, transposed: Any, batched: Any) -> Any:
    """A primitive with the type of its first operand, from its rules.

    `transposed` gets a `ShapeDtypeStruct` for each operand whose cotangent is wanted.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def transpose(cotangent: Any, *operands: Any, **parameters: Any) -> Any:
        plain = (
            jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else x
            for x in operands
        )
        return transposed(ad.instantiate_zeros(cotangent), *plain, **parameters)

    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    primitive.def_impl(forward)
    mlir.register_lowering(primitive, forward)
    ad.primitive_jvps[primitive] = derivative
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batched
    return primitive
