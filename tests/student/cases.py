"""Problems of one shape, so that they share their programs."""

import numpy as np

import truncax as tx
from tests.student.oracles import problem_of

INF = np.inf
SCALE = np.array([[1, 0.6, -0.3], [0.6, 2, 0.5], [-0.3, 0.5, 0.7]])
ORDINARY = {
    "Cauchy orthant": problem_of(1, 0, SCALE, 0),
    "Cauchy without bounds": problem_of(1, [1, -2, 0], SCALE),
    "shifted orthant": problem_of(1.5, [1, -1, 0.5], SCALE, [0, 0, -INF], [INF, INF, 0]),
    "box": problem_of(3, 0.3, SCALE, [-1, 0, -2], [0.5, 3, 1]),
    "tail": problem_of(2, 0, SCALE, [4, 3, -INF]),
    "wide box": problem_of(1, 0, SCALE, -50, [80, 3, INF]),
    "pinned": problem_of(4, 0, SCALE, [5, 1, -INF], [5, INF, 0]),
    "nearly normal": problem_of(300, 0, SCALE, [1, -INF, 0], [INF, 2, 1]),
}
# Each has a pinned coordinate, which leaves two for quadrature.
PLANAR = [
    problem_of(3.0, [0.2, -0.3, 0.1], SCALE, [0.5, -1, 0.8], [INF, 1.5, 0.8]),
    problem_of(1.2, [0.2, -0.3, 0.1], SCALE, [-1, 2, -INF], [-1, INF, 1]),
]


def target_of(problems, dtype=np.float64):
    df, loc, scale, lower, upper = (np.stack(a).astype(dtype) for a in zip(*problems, strict=True))
    return tx.TruncatedStudentT(df, loc, scale, lower=lower, upper=upper)
