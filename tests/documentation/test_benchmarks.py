"""The benchmark's path for timing on a GPU, run on the CPU's level form."""

import os
import subprocess
import sys

import jax
import pytest
from reference import ROOT

EVERY_KIND_OF_WORK = """
from benchmarks import accelerator, timing
timing.DURATION = 0
for work in [*accelerator.WORK, "Dense product"]:
    columns = 3 if "rows" in work or "traits" in work else None
    A, x = accelerator.problem("random", 4, "float32", columns)
    assert accelerator.on_this_device(work, A, x)["time"] > 0
A, x = accelerator.problem("balanced", 4, "float32", 3)
assert accelerator.on_this_device(accelerator.BY_HAND, A, x)["time"] > 0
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
def test_the_check_for_a_first_run_on_a_gpu(tmp_path):
    output = run("-m", "benchmarks.device_check", "--quick", "--level-form", results=tmp_path)
    first, *_, row = output.stdout.decode().splitlines()
    assert first.startswith(jax.devices()[0].device_kind) and row.count(" ms |") == 3


@pytest.mark.exhaustive
def test_a_gpus_times_stay_out_of_the_cpus_tables(tmp_path):
    on_a_gpu = "import jax; jax.default_backend = lambda: 'gpu'; "
    on_a_gpu += "from benchmarks.__main__ import main; main()"
    with pytest.raises(subprocess.CalledProcessError, match="status 2"):
        run("-c", on_a_gpu, "loop", "--docs", results=tmp_path)


@pytest.mark.exhaustive
def test_every_kind_of_work_is_checked_and_timed(tmp_path):
    assert run("-c", EVERY_KIND_OF_WORK, results=tmp_path).returncode == 0
