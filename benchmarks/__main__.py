"""Measure the tables of docs/benchmarks.md, and more, on the device that JAX finds."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec

import jax

from benchmarks import report
from benchmarks.inputs import RESULTS, ROOT
from benchmarks.tables import TABLES

# Each case gets a fresh process: cores are chosen before JAX starts its threads, and no
# case inherits a compiled program or a warm heap from another.
WORKER = """
import json, os, sys
if sys.argv[3] != "unpinned" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
from benchmarks.tables import TABLES
print(json.dumps(TABLES[sys.argv[1]].measure(**json.loads(sys.argv[2]))))
"""
# glibc then never hands memory back, so no rival pays for page faults.
KEPT_HEAP = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**40),
}


def measure(name, case, mode):
    command = [sys.executable, "-c", WORKER, name, json.dumps(case), mode]
    # Otherwise this process and the worker would each claim most of a GPU.
    env = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if mode == "kept heap":
        env |= KEPT_HEAP
    output = subprocess.run(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"by default all: {', '.join(TABLES)}")
    parser.add_argument("--quick", action="store_true", help="only the first case of each table")
    parser.add_argument("--docs", action="store_true", help="also rewrite the docs' tables")
    parser.add_argument(
        "--level-form", action="store_true", help="without a GPU, time its programs on the CPU"
    )
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"no table is named {min(unknown)!r}")
    if args.docs and (args.quick or args.level_form):
        parser.error("--docs needs whole tables as they are, so it excludes the other options")
    if args.level_form:
        os.environ["ULTRAJAX_TIME_LEVELS"] = "1"

    # Without a GPU, the CUDA plugin loads only if it is not asked to run anything.
    if find_spec("jax_cuda13_plugin") and not shutil.which("nvidia-smi"):
        jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    if args.docs and jax.default_backend() != "cpu" and args.tables != ["accelerator"]:
        parser.error("the docs' other tables are a CPU's, so on a GPU use: accelerator --docs")
    RESULTS.mkdir(exist_ok=True)
    for name in args.tables or TABLES:
        table, rows = TABLES[name], []
        cases = table.cases[:1] if args.quick else table.cases
        for number, case in enumerate(cases, 1):
            print(f"{name} {number}/{len(cases)} {case} ", end="", flush=True)
            began = time.perf_counter()
            rows.append(case | {mode: measure(name, case, mode) for mode in table.modes})
            print(f"{time.perf_counter() - began:.0f} s", flush=True)
        (RESULTS / f"{name}.json").write_text(json.dumps(rows, indent=1))
        print(report.publish(name, rows, to_docs=args.docs), end="\n\n", flush=True)
    print(f"The tables and plots are in {RESULTS}")


if __name__ == "__main__":
    main()
