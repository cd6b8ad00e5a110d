"""XLA ignores a pass that it does not know, so each of our options must show its effect."""

import secrets

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tsbart_jax._running import compiling

CPU = jax.devices("cpu")[0]
KNOWN = compiling.compiler_options(CPU, small=True)
PASSES = compiling.CPU_OPTIONS["xla_disable_hlo_passes"].split(",")


def dumped(folder, **options):
    """The text of each file that the compiler writes, by name."""
    unique = secrets.randbits(23)  # so that no cache has the program

    def program(matrix, values):
        """It has a product, a long pass that threads could share, and a loop with a fixed part."""

        def body(i, total):
            return total + jnp.sin(values).sum() * jnp.cos(total + i)

        looped = jax.lax.fori_loop(0, jnp.int32(values[0]), body, 0.0)
        return jnp.tanh(matrix @ matrix).sum(0), jnp.exp(values) * unique, looped

    arguments = np.ones((256, 256), np.float32), np.ones(2**22, np.float32)
    options |= {"xla_dump_to": str(folder), "xla_dump_hlo_pass_re": ".*"}
    jax.jit(program, compiler_options=options).lower(*arguments).compile()
    return {path.name: path.read_text(errors="ignore") for path in folder.iterdir()}


@pytest.fixture(scope="module")
def by_default(tmp_path_factory):
    return dumped(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def with_ours(tmp_path_factory):
    return dumped(tmp_path_factory.mktemp("ours"), **KNOWN)


@pytest.mark.parametrize("name", PASSES)
def test_each_disabled_pass_is_one_that_would_run(name, by_default, with_ours):
    assert any(f"after_{name}." in file for file in by_default)
    assert not any(f"after_{name}." in file for file in with_ours)


@pytest.mark.parametrize(
    ("name", "ending", "sign", "wanted"),
    [
        ("xla_cpu_prefer_vector_width", "-opt.ll", '"prefer-vector-width"="512"', True),
        ("xla_cpu_experimental_ynn_fusion_type", "after_optimizations.txt", "__ynn_fusion", False),
        ("xla_cpu_use_fusion_emitters", "-opt.ll", "_fusion_kernel_module", False),
    ],
)
def test_an_option_shows_in_the_code(name, ending, sign, wanted, by_default, with_ours):
    if name not in KNOWN:
        pytest.skip("this release of XLA refuses the option, so it is left out")
    before, after = (
        any(sign in text for file, text in files.items() if file.endswith(ending))
        for files in (by_default, with_ours)
    )
    assert (before, after) == (not wanted, wanted)


@pytest.mark.parametrize(
    "name", ["xla_llvm_disable_expensive_passes", "xla_cpu_multi_thread_eigen"]
)
def test_a_flag_that_leaves_no_mark_on_the_code_reaches_the_compiler(name, with_ours):
    (settings,) = (text for file, text in with_ours.items() if file.endswith("debug_options"))
    assert f"{name}: {str(compiling.CPU_OPTIONS[name]).lower()}" in settings


def test_a_misspelt_option_is_refused_and_so_left_out(monkeypatch):
    monkeypatch.setitem(compiling.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert "xla_cpu_no_such_option" not in compiling.compiler_options.__wrapped__(CPU, False)
