"""Time against error for masses and moments: `python -m benchmarks.masses [TABLE ...]`.

It prints the tables of docs/likelihood.md, docs/moments.md and docs/numpyro.md, in float64.
"""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import truncax as tx
from benchmarks import known_masses
from benchmarks.measure import best_in_turns, best_seconds, seconds, seconds_and_memory
from truncax._verbs.mass import smooth_log_prob

Row = tuple[object, ...]

_MVTNORM = """
path <- commandArgs(trailingOnly = TRUE)[1]
table <- as.matrix(read.table(path)); d <- ncol(table) / 2
cov <- 0.4 * diag(d) + 0.6
set.seed(0)
one <- function(i) mvtnorm::pmvnorm(table[i, 1:d], table[i, d + 1:d], sigma = cov,
  algorithm = mvtnorm::GenzBretz(abseps = 0, releps = 1e-4))
invisible(one(1))
elapsed <- system.time(masses <- sapply(seq_len(nrow(table)), one))[["elapsed"]]
cat(format(c(elapsed, log(masses)), digits = 17))
"""


def _grid(side: int, count: int | None = None) -> np.ndarray:
    points = np.indices((side, side)).reshape(2, -1).T[:count]
    return cdist(points, points)


def _smooth_field(side: int, lower: float, upper: float, count: int | None = None):
    """A Matérn process of range 0.1 on the unit square, with a nugget."""
    lag = 10 * _grid(side, count) / side
    cov = (1 + lag) * np.exp(-lag) + 0.03 * np.eye(len(lag))
    return tx.TruncatedNormal(0.0, cov, lower=lower, upper=upper)


LARGE = {
    "orthant-1000": lambda: tx.TruncatedNormal(0.0, (np.eye(1000) + 1) / 2, lower=0.0),
    "squared-exponential-1024": lambda: tx.TruncatedNormal(
        0.0, np.exp(-(_grid(32) ** 2)), upper=0.0
    ),
    "below-1024": lambda: _smooth_field(32, -np.inf, 0),
    "band-1024": lambda: _smooth_field(32, -1, 1),
}


def _stacked(problems: list[known_masses.Known]) -> tuple[tx.TruncatedNormal, np.ndarray]:
    mean, cov, lower, upper, log_mass = map(np.array, zip(*problems, strict=True))
    return tx.TruncatedNormal(mean, cov, lower=lower, upper=upper), log_mass


def _orthants(d: int, rho: float = 0.6, count: int = 100) -> list[known_masses.Known]:
    """Standard normal means, each in a random orthant, at equal correlations."""
    random, ones = np.random.default_rng(1), np.ones(d)
    return [
        known_masses.one_factor(
            random.normal(size=d),
            np.sqrt(rho) * ones,
            np.sqrt(1 - rho) * ones,
            np.where(positive, 0, -np.inf),
            np.where(positive, np.inf, 0),
        )
        for positive in random.random((count, d)) < 0.5
    ]


def _cell(elapsed: float, values: np.ndarray, expected: np.ndarray) -> str:
    error = np.sqrt(np.mean((values - np.resize(expected, len(values))) ** 2))
    return f"{1e6 * elapsed / len(values):,.1f}; {error:.0e}"


def _by_scipy(problems: list[known_masses.Known]) -> tuple[float, np.ndarray]:
    values = []

    def run() -> None:
        for mean, cov, lower, upper, _ in problems:
            values.append(
                stats.multivariate_normal(mean, cov, seed=0).cdf(upper, lower_limit=lower)
            )

    return seconds(run), np.log(values)


def _by_mvtnorm(problems: list[known_masses.Known]) -> tuple[float, np.ndarray] | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as directory:
        script, table = Path(directory, "masses.R"), Path(directory, "bounds")
        script.write_text(_MVTNORM)
        np.savetxt(table, [np.r_[p.lower - p.mean, p.upper - p.mean] for p in problems])
        done = subprocess.run(["Rscript", script, table], capture_output=True, text=True)
    if done.returncode:
        return None
    elapsed, *values = map(float, done.stdout.split())
    return elapsed, np.array(values)


def small() -> Iterator[Row]:
    """Microseconds a problem; root-mean-square error of the log."""
    yield (
        "d",
        "`log_mass`",
        "Under `jit`",
        "16,384 points",
        "SciPy",
        "mvtnorm",
        "Gradient",
        "`moments`",
    )
    key = jax.random.key(0)

    def total(target: tx.TruncatedNormal) -> jax.Array:
        return tx.log_mass(key, target)[0].sum()

    for d, copies in ((2, 200), (3, 60), (4, 40), (10, 4)):
        problems = _orthants(d)
        mean, cov, lower, upper, expected = map(np.array, zip(*problems * copies, strict=True))
        target = tx.TruncatedNormal(mean, cov[0], lower=lower, upper=upper)
        usual = partial(tx.log_mass, key, target)
        finer = partial(tx.log_mass, key, _stacked(problems)[0], num_points=2**14)
        peers = _by_scipy(problems), _by_mvtnorm(problems)
        times = best_in_turns(
            {
                "eager": usual,
                "jit": partial(jax.jit(total), target),
                "gradient": partial(jax.jit(jax.grad(total)), target),
                "moments": partial(tx.moments, key, target),
            }
        )
        yield (
            d,
            _cell(times["eager"], usual()[0], expected),
            f"{1e6 * times['jit'] / len(mean):,.1f}",
            _cell(best_seconds(finer), finer()[0], expected) if d > 2 else "",
            *(_cell(*peer, expected) if peer else "not installed" for peer in peers),
            f"{times['gradient'] / times['jit']:.1f}×",
            f"{times['moments'] / times['eager']:.1f}×",
        )


def large(problems: dict = LARGE) -> Iterator[Row]:
    """The first call, with its compilation."""
    yield "Problem", "Log mass", "Standard error", "Seconds"
    for name, build in problems.items():
        target, found = build(), []
        elapsed = seconds(lambda: found.extend(map(float, tx.log_mass(jax.random.key(0), target))))  # noqa: B023
        yield f"`{name}`", f"{found[0]:.3f}", f"{found[1]:.3f}", f"{elapsed:.0f}"


def largest() -> Iterator[Row]:
    """Several minutes, and only on request."""
    return large({"band-6400": lambda: _smooth_field(81, -1, 1, count=6400)})


def cover() -> Iterator[Row]:
    """Problems of `known_masses.varied`."""
    yield "d", "Problems", "Within 2 errors", "Most errors off", "Median error", "Largest error"
    for d, count in ((2, 100), (3, 100), (4, 100), (10, 100), (30, 50), (100, 20)):
        target, expected = _stacked(known_masses.varied(d, count))
        value, error = np.array(tx.log_mass(jax.random.key(0), target))
        off = np.abs(value - expected)
        covered, sizes = f"{np.mean(off < 2 * error):.0%}", (np.median(off), off.max())
        yield d, count, covered, f"{np.max(off / error):.1f}", *(f"{x:.0e}" for x in sizes)


def smooth() -> Iterator[Row]:
    """The error of the NumPyro distribution's `log_prob`, on 100 orthants a row."""
    yield "d", "ρ", "Median", "Largest"
    for d, rho in ((2, 0.6), (2, 0.99), (4, 0.6), (4, 0.99), (20, 0.6)):
        target, log_mass = _stacked(_orthants(d, rho))
        x = np.where(np.isinf(target.upper), 0.1, -0.1)
        expected = stats.multivariate_normal(cov=target.cov[0]).logpdf(x - target.mean) - log_mass
        off = np.abs(smooth_log_prob(target, x, None) - expected)
        yield d, rho, f"{np.median(off):.0e}", f"{off.max():.0e}"


def _families(count: int, size: int = 20) -> tx.TruncatedNormal:
    """Liabilities of heritability 0.5 and prevalence 8%, in random pedigrees of 4 to 20 people."""
    random, family = np.random.default_rng(0), np.arange(count)
    kinship, genes = np.tile(np.eye(size), (count, 1, 1)), random.normal(size=(count, size))
    for child in range(3, size):
        mother = random.integers(child, size=count)
        father = (mother + random.integers(1, child, size=count)) % child
        row = (kinship[family, mother, :child] + kinship[family, father, :child]) / 2
        kinship[:, child, :child] = kinship[:, :child, child] = row
        kinship[:, child, child] = 1 + kinship[family, mother, father] / 2
        own = (2 - (kinship[family, mother, mother] + kinship[family, father, father]) / 2) / 2
        inherited = (genes[family, mother] + genes[family, father]) / 2
        genes[:, child] = inherited + np.sqrt(own) * genes[:, child]
    threshold = stats.norm.isf(0.08)
    ill = (genes + random.normal(size=genes.shape)) / np.sqrt(2) > threshold
    known = np.arange(size) < random.integers(4, size + 1, size=(count, 1))
    lower = np.where(known & ill, threshold, -np.inf)
    upper = np.where(known & ~ill, threshold, np.inf)
    return tx.TruncatedNormal(0.0, (kinship + np.eye(size)) / 2, lower=lower, upper=upper)


def families() -> Iterator[Row]:
    """One call of `moments`, with its compilation. Memory includes the 670 MB of results."""
    yield "Families", "Points", "Seconds", "Memory (MB)", "Median error of a mean", "Largest"
    target, found = _families(100_000), []
    jax.block_until_ready(target)
    elapsed, memory = seconds_and_memory(
        lambda: found.extend(tx.moments(jax.random.key(0), target, num_points=256))
    )
    errors = (f"{summary(np.asarray(found[2])):.3f}" for summary in (np.median, np.max))
    yield "100,000", 256, f"{elapsed:.0f}", f"{memory or np.nan:,.0f}", *errors


TABLES = {table.__name__: table for table in (small, large, cover, smooth, families, largest)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    names = parser.parse_args().tables or [name for name in TABLES if name != "largest"]
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    for name in names:
        print(f"\n{name}: {TABLES[name].__doc__}\n")
        for number, row in enumerate(TABLES[name]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
