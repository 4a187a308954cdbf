"""How many random ill-conditioned problems float32 refuses, by the dtype of their input."""

import jax
import numpy as np

import truncax as tx
from benchmarks.report import table


def random_arguments(generator: np.random.Generator, d: int, decades: float = 6) -> dict:
    """The condition number is log-uniform, and the box is within a few deviations of the mean."""
    rotation = np.linalg.qr(generator.normal(size=(d, d)))[0]
    spectrum = 10 ** (-generator.uniform(0, decades) * np.r_[0, 1, generator.random(d - 2)])
    cov = (rotation * spectrum) @ rotation.T
    deviation = np.sqrt(cov.diagonal())
    inside = generator.multivariate_normal(np.zeros(d), 4 * cov)
    below, above = deviation * 10 ** generator.uniform(-2, 1, (2, d))
    lower, upper = (
        np.where(generator.random(d) < 0.4, sign * np.inf, inside + sign * room)
        for sign, room in ((-1, below), (1, above))
    )
    mean = generator.normal(size=d) * deviation
    return {"mean": mean, "cov": cov, "lower": mean + lower, "upper": mean + upper}


def is_refused(arguments: dict) -> bool:
    try:
        tx.sample(jax.random.key(0), tx.TruncatedNormal(**arguments), 100)
    except (ValueError, tx.SamplingError):
        return True
    return False


def main(count: int = 500) -> None:
    print(table([f"Refused, of {count}", "Given in float32", "Given in float64"], []))
    for d in (3, 12, 32):
        generator = np.random.default_rng(d)
        problems = [random_arguments(generator, d) for _ in range(count)]
        refused = (
            sum(is_refused({k: v.astype(dtype) for k, v in p.items()}) for p in problems)
            for dtype in (np.float32, np.float64)
        )
        print(f"| d = {d} | {' | '.join(map(str, refused))} |", flush=True)


if __name__ == "__main__":
    main()
