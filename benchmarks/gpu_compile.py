"""What XLA's GPU compiler makes of the real programs, with no GPU: `make gpu-compile`.

Nothing runs, so these are counts and no times. The CUDA plugin carries a description of each GPU.
"""

import argparse
import importlib.util
import json
import re
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import hlo, peers
from benchmarks.common import show
from tsbart_jax import TSBARTRegressor, TSBARTSurvival, datasets
from tsbart_jax._data.table import Table
from tsbart_jax._fitting.run import plan_one
from tsbart_jax._fitting.settings import settings_of
from tsbart_jax._running import chunk, wave
from tsbart_jax._running.placement import AXIS, LanesTogether

GPUS = ["A100", "V100", "GB300"]
N_TREES, N_ROWS = 200, 100_000


class Absent(LanesTogether):
    """Puts only the shapes of arrays."""

    def put(self, items):
        return jax.tree.map(lambda a: self._shape((len(items), *a.shape), a, AXIS), items[0])

    def put_shared(self, value):
        return jax.tree.map(lambda a: self._shape(a.shape, a), value)

    def _shape(self, shape, like, *axes):
        return jax.ShapeDtypeStruct(shape, like.dtype, sharding=self._sharding(*axes))


def build(lowered, gpu):
    """CUDA 13 has no assembler for a V100, so that takes CUDA 12's."""
    if gpu != "V100":
        return lowered.compile()
    (folder,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    return lowered.compile({"xla_gpu_cuda_data_dir": folder})


def absent(name):
    (folder,) = importlib.util.find_spec("jax_plugins.xla_cuda13").submodule_search_locations
    binary = Path(folder, "xla_cuda_plugin.so").read_bytes()
    end = re.search(rb'device_description_str: "[^"]*%b[^"]*"' % name.encode(), binary).end()
    description = binary[binary.rindex(b"gpu_device_info {", 0, end) : end].decode()
    return Absent(
        tuple(
            topologies.get_topology_desc(
                name, "cuda", target_config=description, topology="1x1x1"
            ).devices
        )
    )


def planned(case):
    if case == "cohort":
        data, model = datasets.make_stillbirth_cohort(random_state=0), TSBARTSurvival()
    else:
        data, model = datasets.make_simulation1(N_ROWS, random_state=0), TSBARTRegressor("t")
    return plan_one(settings_of(model), "gpu_compile", Table(data.X), data.y, None).job


def ours(job, gpu, n_lanes):
    candidate, placement = job.candidates[0], absent(gpu)
    lanes = placement.put_lanes(
        [wave.make_lanes(job, candidate, i, placement)[0] for i in range(n_lanes)]
    )
    carry = jax.eval_shape(placement.jitted(chunk.begin), lanes, None, None)[0]
    carry = jax.tree.map(lambda a: placement._shape(a.shape, a, AXIS), carry)
    span = placement.put_shared(chunk.Span(*np.int32([0, 1, 0, 1])))
    compiled = build(placement.jitted(chunk.advance).lower(lanes, carry, span), gpu)
    program, forest = hlo.Program(compiled), carry.state.terms["forest"].forest
    sweep = program.dearest_loop("entry").calls("body")[0]
    needs = job.problems[0].lane_needs(candidate.terms, placement.matmul)
    starts = [placement.jitted(chunk.warm_start).lower(lanes, carry, None)] if job.grown else []
    most = max(map(memory, [compiled, *(build(own, gpu) for own in starts)]))
    return counts(compiled, program, sweep, n_lanes) | {
        "memory per lane, MB": most / n_lanes / 1e6,
        "estimate, MB": sum(sum(own.values()) for own in needs) / 1e6,
        "index copies": program.copies(sweep, forest.index.size),
        "leaf copies per tree": program.copies(
            program.dearest_loop(sweep).calls("body")[0], 4 * forest.leaves.size
        ),
    }


def bartz(gpu, n_lanes):
    from bartz.mcmcstep import step

    data = datasets.make_simulation1(N_ROWS, random_state=0)
    state = peers.bartz_model(data.X, data.y, 0, 1, n_lanes)._mcmc_state
    arguments = absent(gpu).put_shared((jax.random.key(0), state))
    compiled = build(jax.jit(step, donate_argnums=1).lower(*arguments), gpu)
    return counts(compiled, hlo.Program(compiled), "entry", n_lanes)


def memory(compiled):
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes


def counts(compiled, program, sweep, n_lanes):
    whole, trees = program.cost(sweep), program.cost_of(program.dearest_loop(sweep))
    return {
        "lanes": n_lanes,
        "kernels per tree": trees.kernels / N_TREES,
        "per sweep besides": whole.kernels - trees.kernels,
        "waits among the trees": trees.waits,
        "written per lane and sweep, MB": whole.written / n_lanes / 1e6,
        "memory per lane, MB": memory(compiled) / n_lanes / 1e6,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpus", nargs="+", default=GPUS)
    parser.add_argument("--cases", nargs="+", default=["regression", "cohort", "bartz"])
    parser.add_argument("--lanes", type=int, nargs="+", default=[4])
    parser.add_argument("--json", type=Path, help="also write the rows here")
    options, rows = parser.parse_args(), []
    for case in options.cases:
        job = None if case == "bartz" else planned(case)
        for gpu in options.gpus:
            for n_lanes in options.lanes:
                found = ours(job, gpu, n_lanes) if job else bartz(gpu, n_lanes)
                rows.append({"program": case, "GPU": gpu} | found)
    show(f"{N_TREES} trees, JAX {jax.__version__}", rows)
    if options.json:
        options.json.write_text(json.dumps(rows))
