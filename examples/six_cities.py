"""Fit the Six Cities multivariate probit by Monte Carlo EM, with exact draws in every E step.

They come from coupling from the past, for all the children at once, under `jit`.

A child wheezes at an age when a latent normal is positive. Its mean is linear in age and smoking,
and its four values have a free correlation matrix. Run it with `make demo`.
"""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import truncax as tx
from examples import six_cities_data as data

NAMES = ("b0", "b1", "b2", "b3", "r12", "r13", "r14", "r23", "r24", "r34")
REFERENCE = np.concatenate([data.REFERENCE_COEFFICIENTS, data.REFERENCE_CORRELATIONS])
TOLERANCE = 0.01
ITERATIONS, AVERAGED = 120, 50
DRAWS_A_CHILD = 100
PLOT = Path("build/six_cities.png")

KIND_OF_CHILD = np.repeat(np.arange(len(data.COUNTS)), data.COUNTS)
DESIGN = data.DESIGN[KIND_OF_CHILD]


def unpack(parameters):
    """Every child's latent mean, and the correlation matrix."""
    upper = jnp.zeros((4, 4)).at[np.triu_indices(4, 1)].set(parameters[4:])
    return DESIGN @ parameters[:4], jnp.eye(4) + upper + upper.T


def latent_values(parameters):
    """One problem for each of the 537 children."""
    bounds = {"lower": data.LOWER[KIND_OF_CHILD], "upper": data.UPPER[KIND_OF_CHILD]}
    return tx.TruncatedNormal(*unpack(parameters), **bounds)


@jax.jit
def expectation_step(key, parameters):
    """Each child's latent mean given the data, and the latent covariance summed over children."""
    x = tx.sample(key, latent_values(parameters), DRAWS_A_CHILD, method=tx.CFTP("interval"))
    centred = x - x.mean(0)
    return x.mean(0), jnp.einsum("nci,ncj->ij", centred, centred) / DRAWS_A_CHILD


@jax.jit
def maximisation_step(parameters, expected, spread):
    def loss(parameters):
        mean, correlation = unpack(parameters)
        scatter = (spread + (expected - mean).T @ (expected - mean)) / len(mean)
        misfit = jnp.trace(jnp.linalg.solve(correlation, scatter))
        return jnp.linalg.slogdet(correlation)[1] + misfit

    def newton(_, parameters):
        curvature, slope = jax.hessian(loss)(parameters), jax.grad(loss)(parameters)
        return parameters - jnp.linalg.solve(curvature, slope)

    return jax.lax.fori_loop(0, 4, newton, parameters)


def fit(key):
    """The parameters after each iteration, and the seconds that each E step took."""
    path, seconds = [jnp.zeros(len(NAMES))], []
    for step_key in tqdm(jax.random.split(key, ITERATIONS), desc="Monte Carlo EM"):
        start = time.perf_counter()
        moments = jax.block_until_ready(expectation_step(step_key, path[-1]))
        seconds.append(time.perf_counter() - start)
        path.append(maximisation_step(path[-1], *moments).block_until_ready())
    return np.array(path), np.array(seconds)


def plot(path):
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = {"Coefficients": range(4), "Latent correlations": range(4, 10)}
    for axes, (title, columns) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for column in columns:
            (line,) = axes.plot(path[:, column], label=NAMES[column])
            axes.axhline(REFERENCE[column], color=line.get_color(), linestyle=":")
        axes.set(title=title, xlabel="EM iteration")
        axes.legend(ncols=2)
    figure.suptitle("Six Cities probit by Monte Carlo EM (dotted: maximum likelihood)")
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=120)


def main():
    jax.config.update("jax_enable_x64", True)
    path, seconds = fit(jax.random.key(0))
    estimate = path[-AVERAGED:].mean(0)

    print(f"\n{'':6}{'estimate':>10}{'reference':>11}{'difference':>12}")
    for name, ours, theirs in zip(NAMES, estimate, REFERENCE, strict=True):
        print(f"{name:6}{ours:10.4f}{theirs:11.4f}{ours - theirs:12.4f}")
    draws = DRAWS_A_CHILD * len(DESIGN)
    print(f"\n{ITERATIONS * draws:,} exact draws, {draws / seconds[1:].mean():,.0f} a second")
    print(f"The first step, which compiles, took {seconds[0]:.0f} s")
    plot(path)
    print(f"Plot: {PLOT}")
    if not (np.abs(estimate - REFERENCE) < TOLERANCE).all():
        raise SystemExit(f"An estimate is more than {TOLERANCE} from its reference.")


if __name__ == "__main__":
    main()
