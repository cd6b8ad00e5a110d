"""What XLA's GPU compiler makes of the real programs, with no GPU: `make gpu-compile`.

Nothing runs, so these are counts and no times. The CUDA plugin carries a description of each GPU.
"""

import importlib.util
import re
from pathlib import Path

import jax
from jax.experimental import topologies

from benchmarks import absent, hlo, peers
from benchmarks.common import show
from tsbart_jax import datasets

GPUS = ["A100", "V100", "GB300"]


def build(lowered, gpu):
    """CUDA 13 has no assembler for a V100, so that takes CUDA 12's."""
    if gpu != "V100":
        return lowered.compile()
    (folder,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    return lowered.compile({"xla_gpu_cuda_data_dir": folder})


def placement_on(gpu):
    (folder,) = importlib.util.find_spec("jax_plugins.xla_cuda13").submodule_search_locations
    binary = Path(folder, "xla_cuda_plugin.so").read_bytes()
    end = re.search(rb'device_description_str: "[^"]*%b[^"]*"' % gpu.encode(), binary).end()
    description = binary[binary.rindex(b"gpu_device_info {", 0, end) : end].decode()
    topology = topologies.get_topology_desc(
        gpu, "cuda", target_config=description, topology="1x1x1"
    )
    return absent.AbsentLanes(tuple(topology.devices))


def ours(case, gpu, n_chains, options):
    job, placement = absent.planned(case, n_chains), placement_on(gpu)
    programs, state, n_lanes = absent.lowered(job, placement)
    names = ["advance"] if options.sweep_only else programs
    compiled = {name: build(programs[name](), gpu) for name in names}
    program, forest = hlo.Program(compiled["advance"]), state.terms["forest"].forest
    sweep = program.dearest_loop("entry").calls("body")[0]
    trees = program.dearest_loop(sweep).calls("body")[0]
    if options.profile:
        show(f"{case}: a sweep by source line", program.by_line(sweep, n_lanes))
    copies = {
        "index copies": program.copies(sweep, forest.index.index.size),
        "leaf copies per tree": program.copies(trees, 4 * forest.leaves.size),
    }
    memory = absent.memory_columns(job, placement, compiled, n_lanes)
    return counts(program, sweep, n_lanes) | memory | copies


def bartz(gpu, n_lanes):
    from bartz.mcmcstep import step

    data = datasets.make_simulation1(absent.N_ROWS, random_state=0)
    state = peers.bartz_model(data.X, data.y, 0, 1, n_lanes)._mcmc_state
    arguments = placement_on(gpu).put_shared((jax.random.key(0), state))
    compiled = build(jax.jit(step, donate_argnums=1).lower(*arguments), gpu)
    memory = {"memory per lane, MB": absent.memory(compiled) / n_lanes / 1e6}
    return counts(hlo.Program(compiled), "entry", n_lanes) | memory


def counts(program, sweep, n_lanes):
    whole, trees = program.cost(sweep), program.cost_of(program.dearest_loop(sweep))
    return {
        "lanes": n_lanes,
        "kernels per tree": trees.kernels / absent.N_TREES,
        "per sweep besides": whole.kernels - trees.kernels,
        "per sweep in all": whole.kernels,
        "waits among the trees": trees.waits,
        "written per lane and sweep, MB": whole.written / n_lanes / 1e6,
    }


if __name__ == "__main__":
    parser = absent.parser(__doc__, [*(case for case in absent.CASES if case != "shards"), "bartz"])
    parser.add_argument("--gpus", nargs="+", default=GPUS)
    parser.add_argument("--profile", action="store_true", help="also count by source line")
    parser.set_defaults(cases=["regression", "cohort", "plain-regression", "plain-cohort", "bartz"])
    options = parser.parse_args()
    rows = [
        {"program": case, "GPU": gpu}
        | (bartz(gpu, n_lanes) if case == "bartz" else ours(case, gpu, n_lanes, options))
        for case in options.cases
        for gpu in options.gpus
        for n_lanes in options.lanes
    ]
    absent.report(rows, options.json)
