"""XLA ignores a pass that it does not know, so each of our options must show its effect."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tsbart_jax._running import compiling

KNOWN = compiling.compiler_options(jax.devices("cpu")[0], small=True)
PASSES = compiling.CPU_OPTIONS["xla_disable_hlo_passes"].split(",")


def program(matrix, values):
    """It has a product, a long pass that threads could share, and a loop with a fixed part."""

    def body(i, total):
        return total + jnp.sin(values).sum() * jnp.cos(total + i)

    looped = jax.lax.fori_loop(0, jnp.int32(values[0]), body, 0.0)
    return jnp.tanh(matrix @ matrix).sum(0), jnp.exp(values) * values, looped


def dumped(folder, **options):
    """The text of the optimised program and of its machine-independent code."""
    arguments = np.ones((256, 256), np.float32), np.ones(2**22, np.float32)
    options |= {"xla_dump_to": str(folder), "xla_dump_hlo_pass_re": ".*"}
    with jax._src.config.enable_compilation_cache(False):
        jax.jit(program, compiler_options=options).lower(*arguments).compile()
    return {path.name.split("jit_program")[-1]: path for path in folder.iterdir()}


@pytest.fixture(scope="module")
def by_default(tmp_path_factory):
    return dumped(tmp_path_factory.mktemp("plain"))


def code(files):
    wanted = (name for name in sorted(files) if name.endswith(("optimizations.txt", "-opt.ll")))
    return [files[name].read_text() for name in wanted]


@pytest.mark.parametrize("name", PASSES)
def test_each_disabled_pass_is_one_that_would_run(name, by_default, tmp_path):
    assert any(name in file for file in by_default)
    without = dumped(tmp_path, xla_disable_hlo_passes=name)
    assert not any(f"after_{name}." in file for file in without)


@pytest.mark.parametrize("name", compiling.CPU_OPTIONS.keys() - {"xla_disable_hlo_passes"})
def test_each_other_option_changes_the_code(name, by_default, tmp_path):
    assert code(dumped(tmp_path, **{name: KNOWN[name]})) != code(by_default)
