"""The compilers' counts, held as budgets. `make test-gpu` and `make test-tpu` set them up."""

import fcntl
import json
import os
import shlex
import subprocess

import pytest

from benchmarks import absent, tpu_compile

# Kernels a sweep in all, and MB written a lane and sweep.
A100 = {"regression": (2400, 320)}
# Without adaptive trees: kernels per tree, kernels a sweep besides, and MB written.
PLAIN_A100 = {"plain-regression": (5.75, 420, 240), "plain-cohort": (7.75, 540, 320)}
# MB a lane and million cycles a sweep, where they are limited.
V5E = {"regression": (120, 100), "cohort": (120, 175)}
V5E_MB = 0.8 * 16_000  # that a batch may take


def needs(variable):
    return pytest.mark.skipif(variable not in os.environ, reason="needs the Makefile's compilers")


def counts(python, module, case, folder, *options):
    command = [*shlex.split(os.environ[python]), "-m", module, "--cases", case, *options]
    subprocess.run(
        [*command, "--json", folder / "rows"], check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )
    (row,) = json.loads((folder / "rows").read_text())
    return row


@pytest.mark.slow
@needs("GPU_PYTHON")
@pytest.mark.parametrize("case", A100 | PLAIN_A100)
def test_an_a100s_program_keeps_to_its_budget(case, tmp_path):
    options = "--gpus", "A100", *["--sweep-only"] * (case not in PLAIN_A100)
    row = counts("GPU_PYTHON", "benchmarks.gpu_compile", case, tmp_path, *options)
    if case in A100:
        assert row["per sweep in all"] <= A100[case][0]
        assert row["written per lane and sweep, MB"] <= A100[case][1]
        return
    per_tree, besides, written = PLAIN_A100[case]
    assert row["kernels per tree"] <= per_tree
    assert row["per sweep besides"] <= besides
    assert row["written per lane and sweep, MB"] <= written
    assert row["waits among the trees"] == row["index copies"] == row["leaf copies per tree"] == 0
    assert row["memory per lane, MB"] <= 60
    assert 1 <= row["estimate, MB"] / row["memory per lane, MB"] <= 1.5


@pytest.mark.slow
@needs("TPU_PYTHON")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"part{i % 3 + 1}-{case}")
        for i, case in enumerate([*absent.CASES, "prediction"])
    ],
)
def test_a_v5es_programs_keep_to_their_budgets(case, tmp_path, tmp_path_factory):
    with open(tmp_path_factory.getbasetemp().parent / "libtpu", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # libtpu allows one process at a time
        row = counts("TPU_PYTHON", "benchmarks.tpu_compile", case, tmp_path)
    assert 1 <= row["estimate, MB"] / row["memory per lane, MB"] <= 2
    assert row["lanes"] * row["estimate, MB"] <= V5E_MB  # so they run in one batch
    if case in V5E:
        assert row["memory per lane, MB"] <= V5E[case][0]
        assert row["million cycles"] <= V5E[case][1]


@pytest.mark.parametrize("connected", [False, True])
def test_the_tpu_compiler_starts_again_without_any_network(connected, monkeypatch):
    commands, environment = [], {}
    monkeypatch.setattr(tpu_compile, "has_a_network", lambda: connected)
    monkeypatch.setattr(os, "execvp", lambda _, command: commands.append(command[:2]))
    monkeypatch.setattr(os, "environ", environment)
    tpu_compile.isolate()
    assert commands == [["unshare", "-n"]] * connected
    assert environment["TPU_SKIP_MDS_QUERY"] == "1"
