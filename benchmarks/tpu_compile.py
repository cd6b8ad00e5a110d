"""What the TPU compiler makes of the real programs, with no TPU: `make tpu-compile`.

Nothing runs, so these are the compiler's memory and its own estimate of cycles, and no times.

Unless it is told otherwise, libtpu asks a cloud host what it is attached to. `VARIABLES` tell it
not to, and `unshare -n` leaves it no network to ask on. Keep both. It allows one process at a time.
"""

import os
import sys
from pathlib import Path

VARIABLES = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
}


def has_a_network():
    """Whether there is a route to anywhere. A new network namespace has none."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    if (ipv6 := Path("/proc/net/ipv6_route")).exists():
        routes += [line for line in ipv6.read_text().splitlines() if not line.endswith(" lo")]
    return bool(routes)


def isolate():
    """Start again with no network if there is one, before anything can load libtpu."""
    os.environ.update(VARIABLES)
    if has_a_network():
        as_root = ["--map-root-user"] * bool(os.getuid())
        os.execvp("unshare", ["unshare", "-n", *as_root, *sys.orig_argv])


def main():
    isolate()
    from benchmarks import absent, tpu_counts

    parser = absent.parser(__doc__, [*absent.CASES, "prediction"])
    parser.add_argument("--profile", action="store_true", help="also count by source line")
    options = parser.parse_args()
    rows = [
        {"program": case} | tpu_counts.of_case(case, n_chains, options)
        for case in options.cases
        for n_chains in options.lanes
    ]
    absent.report(rows, options.json)


if __name__ == "__main__":
    main()
