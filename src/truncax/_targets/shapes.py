"""How the shapes of a target's arguments make the shape of a batch of problems."""

import numpy as np

Shape = tuple[int, ...]


def problem_shape(
    name: str, matrix: Shape, vectors: dict[str, Shape], bounds: dict[str, Shape]
) -> Shape:
    """batch_shape + (d,), for the square matrix `name`. A bound may be one number a problem."""
    if len(matrix) < 2 or matrix[-1] != matrix[-2] or matrix[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., d, d) with d >= 1, not {matrix}. For independent"
            " coordinates pass a diagonal matrix, and for one coordinate a 1 x 1 matrix."
        )
    d = matrix[-1]
    for key, shape in (vectors | bounds).items():
        # A column vector would broadcast to d problems, which is never what was meant.
        one_a_problem = key in bounds and shape[-1:] == (1,) and shape != (d, 1)
        if shape[-1:] not in ((), (d,)) and not one_a_problem:
            raise ValueError(
                f"{key} has shape {shape}, but {name} is {d} x {d}. Give {key} a last axis"
                f" of length {d}, or pass a scalar."
            )
    batches = {name: matrix[:-2]} | {key: shape[:-1] for key, shape in (vectors | bounds).items()}
    return (*common_batch(batches), d)


def common_batch(batches: dict[str, Shape]) -> Shape:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{key} {batch}" for key, batch in batches.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Make the leading axes equal, or 1."
        ) from None
