"""The GPU compiler's counts, held as budgets. `make test-all` sets up the compiler."""

import json
import os
import subprocess

import pytest

KERNELS_PER_TREE = {"regression": 6, "cohort": 8}
WRITTEN_MB = {"regression": 220, "cohort": 400}


@pytest.mark.slow
@pytest.mark.skipif("GPU_PYTHON" not in os.environ, reason="needs the environment of make test-all")
@pytest.mark.parametrize("case", KERNELS_PER_TREE)
def test_an_a100s_program_keeps_to_its_budget(case, tmp_path):
    command = [
        os.environ["GPU_PYTHON"],
        "-m",
        "benchmarks.gpu_compile",
        "--gpus",
        "A100",
        "--cases",
        case,
    ]
    subprocess.run(
        [*command, "--json", tmp_path / "rows"],
        check=True,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
    )
    (row,) = json.loads((tmp_path / "rows").read_text())
    assert row["kernels per tree"] <= KERNELS_PER_TREE[case]
    assert row["written per lane and sweep, MB"] <= WRITTEN_MB[case]
    assert row["waits among the trees"] == row["index copies"] == row["leaf copies per tree"] == 0
    assert row["memory per lane, MB"] <= 50
    assert 1 <= row["estimate, MB"] / row["memory per lane, MB"] <= 1.5
