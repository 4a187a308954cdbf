"""The results as Markdown tables."""

from collections.abc import Iterable
from itertools import pairwise
from statistics import geometric_mean

from benchmarks import workloads
from benchmarks.peers import NUMPY_TILTING, PEERS
from benchmarks.throughput import DTYPES, METHODS


def markdown(results: dict) -> str:
    problems = results["problems"]
    sections = [f"Machine: {results['machine']}."]
    sections += [f"Skipped {name}: {remedy}." for name, remedy in results["skipped"].items()]
    if problems:
        sections += ["### Beside other samplers", _peers(problems), *_means(problems)]
        for dtype in DTYPES:
            sections += [f"### Each method, {dtype}", _methods(problems, dtype)]
    for key, title, section in (
        ("sweeps", "One sweep", _sweeps),
        ("growth", "Growth", _growth),
        ("fresh", "First calls and long runs", _fresh),
    ):
        if key in results:
            sections += [f"### {title}", section(results[key])]
    return "\n\n".join(sections) + "\n"


def speedup(problem: dict, dtype: str) -> float | None:
    peer = problem["peers"].get(NUMPY_TILTING)
    return peer and problem[dtype]["default"]["rate"] / peer


def _peers(problems: dict) -> str:
    present = [peer for peer in PEERS if any(peer.name in p["peers"] for p in problems.values())]
    names = [peer.name + ("" if peer.exact else " (approximate)") for peer in present]
    return table(
        [
            "Draws a second",
            "truncax",
            *names,
            *(f"Over NumPy tilting, {dtype}" for dtype in DTYPES),
        ],
        (
            [name, number(problem["float64"]["default"]["rate"])]
            + [number(problem["peers"][peer.name]) for peer in present]
            + [number(speedup(problem, dtype), "×") for dtype in DTYPES]
            for name, problem in problems.items()
        ),
    )


def _means(problems: dict) -> list[str]:
    if not all(
        name in problems and speedup(problems[name], "float64") for name in workloads.COMMON
    ):
        return []
    means = (geometric_mean(speedup(problems[n], t) for n in workloads.COMMON) for t in DTYPES)
    listed = " and ".join(f"{mean:.1f}× in {t}" for mean, t in zip(means, DTYPES, strict=True))
    return [f"Geometric mean over the first {len(workloads.COMMON)} problems: {listed}."]


def _methods(problems: dict, dtype: str) -> str:
    def row(name: str, runs: dict) -> list[str]:
        default = runs["default"]
        best = max(
            (run["rate"] for label, run in runs.items() if run and label != "default"), default=0
        )
        rates = [
            number(run and run["rate"], "†" if run and run["partial"] else "")
            for run in runs.values()
        ]
        cost = f"{default['compilation']:.1f}", number(default["megabytes"])
        return [name, *rates, f"{best / default['rate']:.2f}", *cost]

    header = ["Draws a second", *METHODS, "Best over default", "Compilation, s", "Peak MB"]
    return table(header, (row(name, problem[dtype]) for name, problem in problems.items()))


def _sweeps(sweeps: dict) -> str:
    def cell(times: dict, name: str) -> str:
        return f"{times[name]:.1f} ({times[name] / times['truncated_normal']:.2f}×)"

    rows = ([name, *(cell(sweeps[dtype], name) for dtype in DTYPES)] for name in sweeps[DTYPES[0]])
    return table(["ns a coordinate", *DTYPES], rows)


def _growth(growth: dict) -> str:
    def factor(now: float | None, before: float | None) -> str:
        return f" ({now / before:.1f}×)" if now and before and before > 0 else ""

    rows = [
        [name, f"{now[0]:,}"] + [number(now[i]) + factor(now[i], before[i]) for i in (1, 2)]
        for name, series in growth.items()
        for before, now in pairwise([(None,) * 3, *series])
    ]
    return table(["Number of", "", "Seconds", "Peak MB"], rows)


def _fresh(fresh: dict) -> str:
    eager, jitted, sites, stream = (
        fresh[k] for k in ("eager", "jitted", "million_sites", "stream")
    )
    rows = [
        [
            f"One draw of probit-4, {how}",
            f"first call {run['first']:.1f} s, then {run['repeated'] * 1e3:.2f} ms",
        ]
        for how, run in (("eagerly", eager), ("under `jit`", jitted))
    ]
    rows += [
        [
            f"The eager call with 20 other {what}",
            f"{run['compilations']} compilations, {run['seconds']:.2f} s in all",
        ]
        for what, run in eager["new values"].items()
    ]
    rows += [
        [
            "One draw of a lattice of a million sites",
            f"{sites['seconds']:.0f} s with compilation;"
            f" the process peaks at {sites['megabytes']:,.0f} MB",
        ],
        [
            f"{stream['draws']:,} draws of probit-4 by `sample_chunks`",
            f"{stream['seconds']:.0f} s with compilation; the process peaks at"
            f" {stream['early']:,.0f} MB after a tenth and {stream['megabytes']:,.0f} MB in all",
        ],
    ]
    return table(["Work", "Result"], rows)


def number(value: float | None, suffix: str = "") -> str:
    if value is None:
        return "–"
    return (f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}") + suffix


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
