"""The benchmark's path for timing on a GPU, run on the CPU's level form."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import ROOT

EVERY_KIND_OF_WORK = """
from benchmarks import accelerator, timing
timing.DURATION = 0
for work in [*accelerator.WORK, "Dense product"]:
    columns = 2 if "rows" in work or "traits" in work or "points" in work else None
    A, x = accelerator.problem("balanced", 4, "float32", columns)
    assert accelerator.on_this_device(work, A, x)["time"] > 0
A, x = accelerator.problem("balanced", 4, "float32", 3)
assert accelerator.on_this_device(accelerator.BY_HAND, A, x)["time"] > 0
"""


def run(*arguments, results):
    """With the optimiser off and the cache on, as in the tests themselves."""
    environment = os.environ | {
        "ULTRAJAX_RESULTS": str(results),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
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
    text = output.stdout.decode()
    assert text.startswith(jax.devices()[0].device_kind) and text.count(" ms |") == 2 * 4


@pytest.mark.exhaustive
def test_a_row_that_fails_hides_no_other(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.device_check import Case, note_on_atomics, report

    def scaled(factor):
        return lambda n: (lambda x: factor * x, np.ones(n, "f"))

    cases = [
        Case("raises", 2, scaled("two")),
        Case("wrong", 2, scaled(1.01), scaled(1)),
        Case("NaN", 2, scaled(np.nan), scaled(1)),
        Case("right", 2, scaled(1)),
    ]
    assert report(cases) == ["raises at 2", "wrong at 2", "NaN at 2"]
    assert "| right | 2 | 0e+00 | 0e+00 |" in capsys.readouterr().out
    versions = "0.10.1", "0.10.2", "0.11.0", "0.11.1"
    assert [bool(note_on_atomics(version, "")) for version in versions] == [0, 1, 1, 0]
    assert not note_on_atomics("0.10.2", "--xla_backend_extra_options=-nvptx-allow-ftz-atomics")


@pytest.mark.exhaustive
def test_a_gpus_times_stay_out_of_the_cpus_tables(tmp_path):
    on_a_gpu = "import jax; jax.default_backend = lambda: 'gpu'; "
    on_a_gpu += "from benchmarks.__main__ import main; main()"
    with pytest.raises(subprocess.CalledProcessError, match="status 2"):
        run("-c", on_a_gpu, "scaling", "--docs", results=tmp_path)


@pytest.mark.exhaustive
def test_every_kind_of_work_is_checked_and_timed(tmp_path):
    assert run("-c", EVERY_KIND_OF_WORK, results=tmp_path).returncode == 0
