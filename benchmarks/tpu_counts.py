"""The rows of `tpu_compile`, which must be what imports this: it first takes the network away."""

import math
import re

import jax
from jax.experimental import topologies

from benchmarks import absent, hlo
from benchmarks.common import hush, show
from tsbart_jax._posterior import device


def chips(n):
    """Of a v5e, which is what Colab lends."""
    side = math.isqrt(n)
    topology = topologies.get_topology_desc(
        f"v5e:{side}x{side}", "tpu", chips_per_host_bounds=(side, side, 1)
    )
    return tuple(topology.devices)


def of_case(case, n_chains, options):
    if case == "prediction":
        return prediction()
    job = absent.planned(case, n_chains)
    if case == "shards":
        placement = absent.AbsentShards(chips(absent.N_SHARDS))
    else:
        placement = absent.AbsentLanes(chips(1))
    programs, _, n_lanes = absent.lowered(job, placement)
    names = ["advance"] if options.sweep_only else programs
    compiled = {name: programs[name]().compile() for name in names}
    program = hlo.Program(compiled["advance"])
    sweep = program.dearest_loop("entry").calls("body")[0]
    if options.profile:
        show(f"{case}: a sweep by source line", program.by_line(sweep, n_lanes)[:12])
        for name, each in compiled.items():
            title = f"{case}: {name} takes {absent.memory(each) / n_lanes / 1e6:.1f} MB a lane"
            show(title, largest_arrays(hlo.Program(each), n_lanes))
    counts = {"lanes": n_lanes, "million cycles": program.cost(sweep).cycles / 1e6}
    return counts | absent.memory_columns(job, placement, compiled, n_lanes)


def prediction():
    """One batch of rows, under the 2,000 draws of a default fit to 1,000 rows."""
    hush()
    model, X, y = absent.regression(1000, random_state=0)
    forest = model.fit(X, y)._posterior().surface.varying[0]
    on_host = device.DeviceSum.of(forest, jax.devices()[0])
    arrays = jax.numpy.zeros((X.shape[1] - 1, device.BATCH), "int32"), *on_host.arrays
    compiled = device.evaluate.lower(*absent.AbsentLanes(chips(1)).put_shared(arrays)).compile()
    return {
        "lanes": 1,
        "million cycles": hlo.Program(compiled).cost("entry").cycles / 1e6,
        "memory per lane, MB": absent.memory(compiled) / 1e6,
        "estimate, MB": on_host.n_bytes / 1e6,
        "largest": "evaluate",
    }


def largest_arrays(program, n_lanes, most=5):
    """Of those that are stored, with the padding of their tiles."""
    fused = {
        name
        for operations in program.computations.values()
        for operation in operations
        for name in operation.calls("calls")
    }
    found = {}
    for name in program.computations.keys() - fused:
        for operation in program.computations[name]:
            for shape in re.finditer(r"(\w+\[([\d,]+)\])\{([\d,]+):T\(([\d,]+)\)", operation.shape):
                sizes, order, tile = (
                    list(map(int, part.split(","))) for part in shape.groups()[1:]
                )
                padding = math.prod(
                    math.ceil(sizes[axis] / step) * step / max(sizes[axis], 1)
                    for axis, step in zip(order, reversed(tile), strict=False)
                )
                found[shape[0]] = {
                    "array": shape[1],
                    "padded by": padding,
                    "MB a lane": padding * hlo.n_bytes(shape[1]) / n_lanes / 1e6,
                }
    return sorted(found.values(), key=lambda row: -row["MB a lane"])[:most]
