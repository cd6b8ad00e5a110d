"""Programs are compiled once for near sizes, and once for all of a user's processes."""

import functools
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.conftest import JAX_HAS_A_CACHE, STORE
from tests.tables import covariates, estimator
from tsbart_jax import datasets
from tsbart_jax._data.layout import round_up
from tsbart_jax._data.table import Table
from tsbart_jax._fitting.run import plan_one
from tsbart_jax._planning.outcome import settings_of
from tsbart_jax._running import compiling, disk, identity
from tsbart_jax._running.placement import Placement
from tsbart_jax._version import __version__

PACKAGE = Path(disk.__file__).parents[1]
SCRIPT = """
import jax
from tests.tables import covariates, fitted
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
print(fitted().predict(covariates()).sum(), sum("backend_compile" in own for own in compiled))
assert before.items() <= jax.config.values.items()
"""


def test_a_new_process_compiles_nothing(regressor):
    run = functools.partial(subprocess.check_output, [sys.executable, "-c", SCRIPT], text=True)
    run()  # in case this process had its programs from JAX's cache, and so stored none
    assert run().split() == [str(regressor.predict(covariates()).sum()), "0"]


def test_a_program_compiles_for_the_arrays_of_one_that_was_loaded(folder, monkeypatch):
    placement = Placement(tuple(jax.devices()[:1]))

    def first(lane, carry, argument):
        return lane + 1, None

    def second(lane, carry, argument):
        return jax.lax.fori_loop(0, 3, lambda _, total: total + lane, carry), None

    lanes = placement.put_lanes([np.ones((2, 3), np.float32)])
    for _ in range(2):
        monkeypatch.setattr(compiling, "_program", functools.cache(compiling._program.__wrapped__))
        carry = placement.compiled(first, (lanes, None, None), 1)[0](lanes, None, None)[0]
    assert len(list(folder.iterdir())) == 1
    found = placement.compiled(second, (lanes, carry, None), 1)[0](lanes, carry, None)[0]
    np.testing.assert_array_equal(found, np.full((2, 3), 5))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("n", [455, 1138])
def test_ten_folds_need_at_most_two_programs(n, continuous):
    data, shapes = datasets.make_simulation1(n, random_state=0), set()
    X = data.X.assign(t=data.X.t + continuous * np.random.default_rng(0).random(n))
    for fold in range(10):
        rows = np.arange(n) % 10 != fold
        job = plan_one(
            settings_of(estimator(target="t")), "test", Table(X[rows]), data.y[rows], None
        ).job
        shapes.add(
            tuple(map(np.shape, jax.tree.leaves(job.problems[0].model(job.candidates[0].terms))))
        )
    assert len(shapes) <= 2


def test_padding_costs_at_most_an_eighth():
    assert all(n <= round_up(n) < 1.125 * n for n in range(64, 5000))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(disk, "store", STORE)
    return tmp_path / "cache"


def compiles(name="double"):
    """Whether a process that had not met this program would compile it."""
    lowered, x = [], np.float32(2)
    program = compiling.Program(name, tuple(jax.devices()[:1]))
    assert program.get(lambda: lowered.append(1) or jax.jit(lambda x: 2 * x).lower(x))[0](x) == 4
    return bool(lowered)


def test_damage_costs_one_compilation(folder):
    assert [compiles(), compiles()] == [True, False]
    assert folder.stat().st_mode & 0o077 == 0
    (path,) = folder.iterdir()
    for content in (b"", path.read_bytes()[:-9], path.read_bytes()[:-1] + b"?"):
        path.write_bytes(content)
        assert [compiles(), compiles()] == [True, False]


def test_it_is_bounded_and_leaves_other_files_alone(folder, monkeypatch):
    compiles("first")
    (folder / "notes").write_bytes(bytes(10**6))
    monkeypatch.setattr(
        disk, "MOST_BYTES", 2.5 * next(folder.glob(f"*{disk.SUFFIX}")).stat().st_size
    )
    assert [compiles(name) for name in ("second", "third", "third", "first")] == [
        True,
        True,
        False,
        True,
    ]
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(
    "trouble", ["off", "full", "a file", "shared", "another processor", "JAX's own"]
)
def test_a_cache_that_cannot_be_used_costs_only_time(folder, monkeypatch, trouble):
    if trouble == "off":
        monkeypatch.setenv(disk.VARIABLE, "off")
    elif trouble == "full":
        monkeypatch.setattr(
            os, "replace", lambda *_: (_ for _ in ()).throw(OSError(28, "No space"))
        )
    elif trouble == "a file":
        folder.touch()
    elif trouble == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    elif trouble == "another processor":
        monkeypatch.setattr(identity, "installation", iter("ab").__next__)
    else:
        monkeypatch.setattr(disk, "jax_has_a_cache", JAX_HAS_A_CACHE)  # the tests have set one up
    assert [compiles(), compiles()] == [True, True]
    assert trouble == "another processor" or not folder.is_dir() or not list(folder.iterdir())


def test_an_upgrade_in_a_running_process_turns_the_cache_off(folder, monkeypatch):
    """Its old code would otherwise be stored under the new code's key."""
    monkeypatch.setattr(identity, "source_digest", lambda: "of the upgraded files")
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_the_key_follows_the_code_in_a_zip(tmp_path):
    def key(name, edit):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for path in PACKAGE.rglob("*.py"):
                archive.writestr(str(path.relative_to(PACKAGE.parent)), edit(path.read_text()))
        script = (
            "from tsbart_jax._running import identity as i; print(i.__file__, i.installation())"
        )
        environment = os.environ | {"PYTHONPATH": str(tmp_path / name)}
        command = [sys.executable, "-P", "-c", script]
        origin, found = subprocess.check_output(command, env=environment, text=True).split(" ", 1)
        assert name in origin
        assert found.startswith(__version__)
        return found

    assert key("a.zip", str) != key("b.zip", lambda text: text.replace("2.0**-17", "2.0**-16"))


@pytest.mark.parametrize("name", ["XLA_FLAGS", "LIBTPU_INIT_ARGS", "optimisation"])
def test_a_compilers_setting_gives_another_program(name, monkeypatch, request):
    def program():
        return compiling.program_for("any", tuple(jax.devices()[:1]), np.zeros(2))

    before = program()
    assert program() is before
    if name == "optimisation":
        was = jax.config.values[setting := "jax_disable_most_optimizations"]
        jax.config.update(setting, not was)
        request.addfinalizer(lambda: jax.config.update(setting, was))
    else:
        monkeypatch.setenv(name, "--another")
    assert program()._description != before._description
