"""Time against error for masses and moments: `python -m benchmarks.masses [TABLE ...]`.

It prints the tables of likelihood.md, moments.md, student.md and numpyro.md in docs/, in float64.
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
import scipy.sparse
from scipy import stats
from scipy.spatial.distance import cdist

import truncax as tx
from benchmarks import known_masses
from benchmarks.measure import best_in_turns, best_seconds, seconds, seconds_and_memory
from truncax._verbs.mass import smooth_log_prob

Row = tuple[object, ...]

# With df = 0, pmvt is pmvnorm.
_MVTNORM = """
given <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.table(given[1])); d <- ncol(table) / 2
corr <- 0.4 * diag(d) + 0.6
set.seed(0)
one <- function(i) mvtnorm::pmvt(table[i, 1:d], table[i, d + 1:d], df = as.integer(given[2]),
  corr = corr, algorithm = mvtnorm::GenzBretz(abseps = 0, releps = 1e-4))
invisible(one(1))
elapsed <- system.time(masses <- sapply(seq_len(nrow(table)), one))[["elapsed"]]
cat(format(c(elapsed, log(masses)), digits = 17))
"""
_DF = 4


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


def _by_scipy(problems: list[known_masses.Known], df: int = 0) -> tuple[float, np.ndarray]:
    law, values = partial(stats.multivariate_t, df=df) if df else stats.multivariate_normal, []

    def run() -> None:
        for mean, cov, lower, upper, _ in problems:
            values.append(law(0 * mean, cov, seed=0).cdf(upper - mean, lower_limit=lower - mean))

    return seconds(run), np.log(values)


def _by_mvtnorm(problems: list[known_masses.Known], df: int = 0) -> tuple[float, np.ndarray] | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as directory:
        script, table = Path(directory, "masses.R"), Path(directory, "bounds")
        script.write_text(_MVTNORM)
        np.savetxt(table, [np.r_[p.lower - p.mean, p.upper - p.mean] for p in problems])
        done = subprocess.run(["Rscript", script, table, str(df)], capture_output=True, text=True)
    if done.returncode:
        return None
    elapsed, *values = map(float, done.stdout.split())
    return elapsed, np.array(values)


def small() -> Iterator[Row]:
    """Microseconds a problem; root-mean-square error of the log."""
    yield "d", "`log_mass`", "16,384 points", "SciPy", "mvtnorm", "Under `jit`", "Its gradient"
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
            }
        )
        yield (
            d,
            _cell(times["eager"], usual()[0], expected),
            _cell(best_seconds(finer), finer()[0], expected) if d > 2 else "",
            *(_cell(*peer, expected) if peer else "not installed" for peer in peers),
            f"{1e6 * times['jit'] / len(mean):,.1f}",
            f"{times['gradient'] / times['jit']:.1f}×",
        )


def student() -> Iterator[Row]:
    """The same for a Student-t with 4 degrees of freedom."""
    yield "d", "`log_mass`", "SciPy", "mvtnorm"
    for d, count, copies in ((2, 40, 20), (4, 40, 4), (10, 16, 1)):
        problems, ones = _orthants(d, count=count), np.ones(d)
        expected = [
            known_masses.one_factor_student(_DF, p.mean, 0.6**0.5 * ones, 0.4**0.5 * ones, *p[2:4])
            for p in problems
        ]
        loc, scale, lower, upper, _ = map(np.array, zip(*problems * copies, strict=True))
        target = tx.TruncatedStudentT(_DF, loc, scale[0], lower=lower, upper=upper)
        call = partial(tx.log_mass, jax.random.key(0), target)
        peers = _by_scipy(problems, _DF), _by_mvtnorm(problems, _DF)
        yield (
            d,
            _cell(best_seconds(call), call()[0], expected),
            *(_cell(*peer, expected) if peer else "not installed" for peer in peers),
        )


def _kinds() -> Iterator[tuple[str, object]]:
    random = np.random.default_rng(0)

    def signs(*shape: int) -> dict[str, np.ndarray]:
        positive = random.random(shape) < 0.5
        return {"lower": np.where(positive, 0, -np.inf), "upper": np.where(positive, np.inf, 0)}

    for d, count in ((2, 20_000), (4, 4000), (10, 400)):
        mean, cov = random.normal(size=(count, d)), 0.4 * np.eye(d) + 0.6
        yield f"{count:,} orthants, d = {d}", tx.TruncatedNormal(mean, cov, **signs(count, d))
    loc, scale = random.normal(size=(160, 4)), 0.4 * np.eye(4) + 0.6
    yield "160 Student-t orthants, d = 4", tx.TruncatedStudentT(_DF, loc, scale, **signs(160, 4))
    chain = scipy.sparse.diags([0.4, 1.0, 0.4], [-1, 0, 1], (200, 200), format="csr")
    yield "A sparse precision, d = 200", tx.TruncatedNormal(0.0, precision=chain, **signs(200))
    design = random.normal(size=(500, 10))
    probit = tx.ConstrainedNormal(0.0, np.eye(10), constraints=design, noise=1.0, **signs(500))
    yield "A probit, 500 × 10", probit
    yield "Its rows as a `LowRank`", tx.TruncatedNormal(0.0, tx.LowRank(1.0, design), **signs(500))


def moments() -> Iterator[Row]:
    """Seconds for an eager call, with the default points."""
    yield "Target", "`log_mass`", "`moments`", "Ratio"
    for name, target in _kinds():
        verbs = {"mass": tx.log_mass, "moments": tx.moments}
        calls = {label: partial(verb, jax.random.key(0), target) for label, verb in verbs.items()}
        mass, both = best_in_turns(calls, budget=0).values()
        yield name, f"{mass:.2g}", f"{both:.2g}", f"{both / mass:.1f}"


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
    yield (
        "Families",
        "Points",
        "Seconds",
        "Memory (MB)",
        "Median standard error of a mean",
        "Largest",
    )
    target, found = _families(100_000), []
    jax.block_until_ready(target)
    elapsed, memory = seconds_and_memory(
        lambda: found.extend(tx.moments(jax.random.key(0), target, num_points=256))
    )
    errors = (f"{summary(np.asarray(found[2])):.3f}" for summary in (np.median, np.max))
    yield "100,000", 256, f"{elapsed:.0f}", f"{memory or np.nan:,.0f}", *errors


TABLES = {t.__name__: t for t in (small, student, moments, large, cover, smooth, families, largest)}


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
