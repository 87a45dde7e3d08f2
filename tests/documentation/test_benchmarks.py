"""The benchmark's path for timing on a GPU, run on the CPU's level form."""

import os
import subprocess
import sys

import pytest
from reference import ROOT

EVERY_KIND_OF_WORK = """
from importlib.util import find_spec
from benchmarks import accelerator, timing
timing.DURATION = 0
for work in [*accelerator.WORK, "Dense product", *["hyperiax"] * bool(find_spec("hyperiax"))]:
    columns = 3 if "rows" in work or "traits" in work else None
    A, x = accelerator.problem("random", 4, "float32", columns)
    assert accelerator.on_this_device(work, A, x)["time"] > 0
for work in [accelerator.BY_HAND, *accelerator.LOSSES]:
    assert accelerator.on_this_device(work, *accelerator.problem("balanced", 4, "f", 3))["time"] > 0
"""


def run(*arguments, results):
    environment = os.environ | {"ULTRAJAX_RESULTS": str(results)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True)


@pytest.mark.exhaustive
def test_the_command_fills_in_the_time_on_the_device(tmp_path):
    run("-m", "benchmarks", "accelerator", "--quick", "--level-form", results=tmp_path)
    *_, row = (tmp_path / "accelerator.md").read_text("utf-8").splitlines()
    assert row.startswith("| Product | 2^10 |") and row.endswith("s |")


@pytest.mark.exhaustive
def test_every_kind_of_work_is_checked_and_timed(tmp_path):
    assert run("-c", EVERY_KIND_OF_WORK, results=tmp_path).returncode == 0
