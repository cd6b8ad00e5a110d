"""Builds the kernel: as Hatch's hook when pip installs, or by hand into a folder with more flags.

One source is built as a portable library, and on x86-64 again for AVX2. Apart, the two cannot share
an inline function that one of them cannot run. Python loads the best that the processor has.
"""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE, IN_PACKAGE = Path(__file__).with_name("bindings.cpp"), "tsbart_jax/_native"
FLAGS = "-std=c++17 -O3 -fno-math-errno -fno-strict-aliasing -fvisibility=hidden -shared -fPIC"
VARIANTS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS["avx2"] = ["-mavx2", "-mfma"]


def build(folder: Path, *more_flags: str) -> list[Path]:
    """The libraries that could be built. The compiler's messages say why any could not."""
    libraries = {folder / f"kernel-{name}.so": flags for name, flags in VARIANTS.items()}
    folder.mkdir(parents=True, exist_ok=True)
    for path in libraries:
        path.unlink(missing_ok=True)  # a stale one must not outlive a failure
    jaxlib = Path(find_spec("jaxlib").submodule_search_locations[0])
    command = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS.split(), *more_flags]
    command += ["-isystem", jaxlib / "include", SOURCE]
    try:
        jobs = {p: subprocess.Popen([*command, *flags, "-o", p]) for p, flags in libraries.items()}
    except OSError as error:
        print(f"No C++ compiler ({error}), so XLA will run the forests.", file=sys.stderr)
        return []
    return [path for path, job in jobs.items() if job.wait() == 0]


class KernelHook(BuildHookInterface):
    """The install succeeds whether or not the kernel builds."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """An editable install builds into the source tree, and any other into the wheel."""
        if version == "editable":
            build(Path(self.root, IN_PACKAGE))
            return
        self.scratch = tempfile.TemporaryDirectory()
        for path in build(Path(self.scratch.name)):
            build_data["force_include"][str(path)] = f"{IN_PACKAGE}/{path.name}"
            system = sysconfig.get_platform().replace("universal2", platform.machine())
            tag = "py3-none-" + system.replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=tag)


if __name__ == "__main__":
    sys.exit(len(build(Path(sys.argv[1]), *sys.argv[2:])) < len(VARIANTS))
