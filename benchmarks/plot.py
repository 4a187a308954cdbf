"""Cost against dimension and against batch size."""

from matplotlib.figure import Figure

from benchmarks import workloads
from benchmarks.peers import NUMPY_TILTING


def figure(results: dict) -> Figure:
    result = Figure(figsize=(10, 4), layout="constrained")
    by_dimension, by_batch = result.subplots(1, 2)
    problems = [p for name, p in results["problems"].items() if name not in workloads.BATCHED]
    rates = {
        "truncax": [p["rates"]["eager"] for p in problems],
        NUMPY_TILTING: [p["rates"].get(NUMPY_TILTING) for p in problems],
    }
    for (label, values), marker in zip(rates.items(), "ox", strict=True):
        pairs = [(p["dimension"], rate) for p, rate in zip(problems, values, strict=True) if rate]
        costs = [1e9 / (d * rate) for d, rate in pairs]
        by_dimension.loglog([d for d, _ in pairs], costs, marker, label=label)
    by_dimension.set(title="One point for each problem", xlabel="dimension")

    for name, series in results.get("growth", {}).items():
        if "probit" in name:
            costs = [1e9 * seconds / coordinates for _, seconds, _, coordinates in series]
            by_batch.loglog([size for size, *_ in series], costs, "o-", label=name)
    by_batch.set(title="truncax, one call", xlabel="batch size")
    for axes in (by_dimension, by_batch):
        axes.set(ylabel="ns a coordinate, float64")
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend()
    return result
