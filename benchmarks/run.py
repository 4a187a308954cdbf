"""Run the benchmark, and write its figures, a report and a plot to build/benchmarks."""

import argparse
import contextlib
import json
import os
import platform
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks import fresh, methods, plot, report, scaling, throughput, workloads
from benchmarks.peers import NUMPY_TILTING, PEERS
from benchmarks.worker import source_of

OUTPUT = Path("build/benchmarks")
SECTIONS = {
    "methods": methods.run,
    "fresh": fresh.run,
    "growth": scaling.growth,
    "sweeps": scaling.sweeps,
}
QUICK = ("probit-4", "wishart-20", "exponential-100", "probit-batch-4")


def arguments() -> argparse.Namespace:
    everything = [*workloads.ALL, *SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of: {', '.join(everything)}")
    parser.add_argument("--quick", action="store_true", help="four workloads, and only one peer")
    parser.add_argument("--ways", nargs="+", choices=throughput.WAYS, default=throughput.WAYS)
    parser.add_argument("--resume", action="store_true", help="keep what the last run finished")
    parser.add_argument("--against", metavar="REVISION", help="also time its eager calls")
    given = parser.parse_args()
    if unknown := set(given.only) - set(everything):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    given.only = given.only or (QUICK if given.quick else everything)
    return given


def main() -> None:
    given, saved = arguments(), OUTPUT / "results.json"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    wanted = [peer for peer in PEERS if peer.name == NUMPY_TILTING or not given.quick]
    peers = [peer for peer in wanted if peer.installed()]
    results = json.loads(saved.read_text()) if given.resume and saved.exists() else {"problems": {}}
    results |= {
        "machine": f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores,"
        f" JAX {jax.__version__}",
        "skipped": {peer.name: peer.source for peer in wanted if peer not in peers},
        "revision": given.against or results.get("revision"),
    }
    OUTPUT.mkdir(parents=True, exist_ok=True)
    missing = [name for name in given.only if name not in results | results["problems"]]
    with source_of(given.against) if given.against else contextlib.nullcontext() as revision:
        for name in (progress := tqdm(missing)):
            progress.set_description(name)
            if name in SECTIONS:
                results[name] = SECTIONS[name]()
            else:
                results["problems"][name] = throughput.run(name, given.ways, peers, revision)
            saved.write_text(json.dumps(results, indent=1))

    text = report.markdown(results)
    (OUTPUT / "report.md").write_text(text)
    plot.figure(results).savefig(OUTPUT / "speed.png", dpi=110)
    print(f"{text}\nThe report, its figures and a plot are in {OUTPUT}.")


if __name__ == "__main__":
    main()
