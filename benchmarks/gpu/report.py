"""On a machine with a GPU: test the laws, run the quick benchmark, and write one report."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

LAWS = (
    "tests/numerics/test_normal.py",
    "tests/methods/test_exactness.py",
    "tests/methods/test_regressions.py",
    "tests/student/test_draws.py",
    "tests/gradients/test_gradients.py",
    "tests/estimates/test_pair.py",
)
REPORT = Path("build/gpu-report.md")
_DEVICE = "import jax; d = jax.devices()[0]; print(d.platform, d.device_kind, jax.__version__)"


def python(*arguments: str) -> tuple[bool, str]:
    """In a process of its own, so that this one holds none of the device's memory."""
    # The tests' own flags trade speed for compile time on a CPU.
    env = {"XLA_FLAGS": "", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | os.environ
    done = subprocess.run([sys.executable, *arguments], env=env, stdout=subprocess.PIPE, text=True)
    return done.returncode == 0, done.stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="go on even if JAX finds no GPU")
    parser.add_argument("--tests", nargs="+", default=LAWS)
    parser.add_argument("--workloads", nargs="+", default=())
    given = parser.parse_args()
    _, device = python("-c", _DEVICE)
    if not device.startswith("gpu") and not given.cpu:
        raise SystemExit(f"JAX found no GPU, only: {device}. docs/gpu.md says how to install it.")
    print(f"Testing the laws on: {device}", flush=True)
    right, tests = python("-m", "pytest", "-q", "--tb=short", "-m", "not slow", *given.tests)
    ran, figures = python("-m", "benchmarks.run", "--quick", *given.workloads)
    text = f"# truncax on: {device}\n\n## Laws\n\n```\n{tests}\n```\n\n## Speed\n\n{figures}\n"
    REPORT.parent.mkdir(exist_ok=True)
    REPORT.write_text(text)
    print(f"{text}\nThis report is in {REPORT}.")
    if not (right and ran):
        raise SystemExit("The tests failed." if ran else "The benchmark failed.")


if __name__ == "__main__":
    main()
