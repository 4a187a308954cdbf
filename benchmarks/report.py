"""The results as Markdown tables."""

from collections.abc import Iterable
from itertools import pairwise
from statistics import geometric_mean

from benchmarks import workloads
from benchmarks.methods import METHODS
from benchmarks.peers import NUMPY_TILTING, PEERS, is_extrapolated
from benchmarks.scaling import DTYPES
from benchmarks.throughput import REVISION, WAYS


def markdown(results: dict) -> str:
    problems = results["problems"]
    sections = [f"Machine: {results['machine']}."]
    sections += [f"Skipped {name}: {remedy}." for name, remedy in results["skipped"].items()]
    if problems:
        sections += ["### Beside other samplers", _peers(problems)]
        sections += _means(problems, results["revision"])
        sections += ["### Each way of calling", _ways(problems)]
        sections += ["### The first call", _first_calls(problems)]
    for key, title, section in (
        ("methods", "Each method", _methods),
        ("sweeps", "One sweep", _sweeps),
        ("growth", "Growth", _growth),
        ("fresh", "Small calls and long runs", _fresh),
    ):
        if key in results:
            sections += [f"### {title}", section(results[key])]
    return "\n\n".join(sections) + "\n"


def _peers(problems: dict) -> str:
    present = [peer for peer in PEERS if any(peer.name in p["rates"] for p in problems.values())]

    def row(name: str, problem: dict) -> list[str]:
        rates, batched = problem["rates"], name in workloads.BATCHED
        marks = {p: "†" * is_extrapolated(p, problem["dimension"], batched) for p in present}
        exact = [(rates[p.name], marks[p]) for p in present if p.exact and rates.get(p.name)]
        fastest, mark = max(exact, default=(None, ""))
        theirs = [number(rates.get(peer.name), marks[peer]) for peer in present]
        lead = number(fastest and rates["eager"] / fastest, f"×{mark}")
        return [name, number(rates["eager"]), *theirs, lead]

    names = [peer.name + ("" if peer.exact else " (approximate)") for peer in present]
    header = ["Draws a second", "truncax", *names, "Over the fastest exact peer"]
    return table(header, (row(*item) for item in problems.items()))


def _means(problems: dict, revision: str | None) -> list[str]:
    groups = {"first 12 problems": workloads.COMMON, "batches": workloads.BATCHED}
    return [
        f"Over {label}, the geometric mean on the {title} is {geometric_mean(ratios):.2f}×."
        for title, names in groups.items()
        for other, label in ((NUMPY_TILTING, NUMPY_TILTING), (REVISION, f"revision {revision}"))
        if all(problems.get(name, {}).get("rates", {}).get(other) for name in names)
        for ratios in [[problems[n]["rates"]["eager"] / problems[n]["rates"][other] for n in names]]
    ]


def _ways(problems: dict) -> str:
    header = ["Draws a second", "Eager", "Eager, float32", "`jit`", "`jit`, prepared", "Gradient"]
    rows = (
        [name, *(number(problem["rates"].get(way)) for way in WAYS), number(problem["megabytes"])]
        for name, problem in problems.items()
    )
    return table([*header, "Peak MB, eager"], rows)


def _first_calls(problems: dict) -> str:
    def draws_to_overtake(problem: dict) -> float | None:
        ours, theirs = problem["rates"]["eager"], problem["rates"].get(NUMPY_TILTING)
        wait = problem["first"]["eager"] - problem["draws"] / ours
        return max(1, wait / (1 / theirs - 1 / ours)) if theirs and theirs < ours else None

    ways = {"eager": "Eager", "jit": "`jit`", "prepared": "`jit`, prepared", "gradient": "Gradient"}
    rows = (
        [name, *(number(p["first"].get(way)) for way in ways), number(draws_to_overtake(p))]
        for name, p in problems.items()
    )
    return table(["Seconds", *ways.values(), "Draws to overtake NumPy tilting"], rows)


def _methods(problems: dict) -> str:
    rows = (
        [name, *(number(*(run[0], "†" * run[1]) if run else (None,)) for run in runs.values())]
        for name, runs in problems.items()
    )
    return table(["Draws a second", *METHODS], rows)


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
