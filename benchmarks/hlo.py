"""Counts from the text of a compiled XLA program."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "opt-barrier"}
SIZES = {"pred": 1, "u8": 1, "s8": 1, "u16": 2, "s64": 8, "u64": 8}  # and 4 for all else
HELPERS = "trees.py", "random.py", "shards.py", "_prebuilt.py"
LINE = re.compile(r"\s*(ROOT )?%?([\w.\-]+) = (\(.*?\)|\S+) ([a-z][\w\-]*)\((.*)")


class Operation(NamedTuple):
    root: bool
    name: str
    shape: str
    kind: str
    rest: str

    def calls(self, key):
        found = re.search(rf"\b{key}=(\{{.*?\}}|\S+)", self.rest)
        return re.findall(r"[\w.\-]+", found[1]) if found else []

    @property
    def branches(self):
        keys = "branch_computations", "true_computation", "false_computation"
        return [name for key in keys for name in self.calls(key)]


class Cost(NamedTuple):
    """Of running a computation once. A loop of unknown length counts as one turn, and one wait."""

    kernels: float = 0
    written: float = 0
    waits: float = 0
    cycles: float = 0  # the TPU compiler's own estimate

    def __add__(self, other):
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))

    def __mul__(self, times):
        return Cost(*(count * times for count in self))


def n_bytes(shape):
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", shape)
    return sum(
        SIZES.get(kind, 4) * math.prod(map(int, re.findall(r"\d+", dims))) for kind, dims in arrays
    )


def source_lines(text):
    """The file and line of each stack frame in a program's tables, past our small helpers."""
    tables = {
        name: dict(line.split(" ", 1) for line in body.splitlines())
        for name, body in re.findall(r"^(File\w+|StackFrames)\n((?:\d+ .*\n)*)", text, re.M)
    }

    def place(frame):
        location, parent = re.findall(r"\d+", tables["StackFrames"][frame])
        file, _, line, *_ = re.findall(r"\d+", tables["FileLocations"][location])
        path, caller = tables["FileNames"][file].strip('"'), str(int(parent) - 1)
        if path.endswith(HELPERS) and caller in tables["StackFrames"]:
            return place(caller)
        return f"{path.split('tsbart_jax/')[-1]}:{line}"

    return {frame: place(frame) for frame in tables.get("StackFrames", ())}


class Program:
    def __init__(self, compiled):
        self.computations, self._text = {}, compiled.as_text()
        for line in self._text.splitlines():
            if head := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
                body = self.computations["entry" if head[1] else head[2]] = []
            elif parts := LINE.match(line):
                body.append(Operation(bool(parts[1]), *parts.groups()[1:]))

    def cost(self, name):
        return sum(map(self.cost_of, self.computations[name]), Cost())

    def cost_of(self, operation):
        return sum((cost for _, cost in self.steps(operation)), Cost())

    def steps(self, operation):
        """All that it runs, each with its cost. A choice counts as its dearest branch."""
        if operation.kind == "while":
            trips = self.trips(operation)
            inner = operation.calls("body") + ([] if trips else operation.calls("condition"))
        elif operation.kind == "conditional":
            trips, inner = None, [max(operation.branches, key=self.cost)]
        elif operation.kind == "call":
            trips, inner = 1, operation.calls("to_apply")
        else:
            if operation.kind not in FREE and not operation.kind.endswith("-done"):
                cycles = re.search(r'"estimated_cycles":"(\d+)"', operation.rest)
                yield (
                    operation,
                    Cost(1, self.written(operation), 0, int(cycles[1]) if cycles else 0),
                )
            return
        if not trips:
            yield operation, Cost(waits=1)
        for name in inner:
            for part in self.computations[name]:
                yield from ((step, cost * (trips or 1)) for step, cost in self.steps(part))

    def trips(self, loop):
        """A loop's length, or None. The TPU compiler leaves it as a constant in the condition."""
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', loop.rest):
            return int(known[1])
        limits = [
            int(part.rest.split(")")[0])
            for part in self.computations[loop.calls("condition")[0]]
            if part.kind == "constant" and part.shape.startswith("s32[]{:T")
        ]
        return limits[0] if limits else None

    def by_line(self, name, n_lanes):
        """The cost of a computation by the line of our source that asked for it, dearest first."""
        lines, totals = source_lines(self._text), defaultdict(Cost)
        for operation in self.computations[name]:
            for step, cost in self.steps(operation):
                frame = re.search(r"stack_frame_id=(\d+)", step.rest)
                totals[lines.get(frame and frame[1], "the compiler's own")] += cost
        ranked = sorted(totals.items(), key=lambda item: (-item[1].cycles, -item[1].kernels))
        return [
            {
                "line": line,
                "kernels": cost.kernels,
                "written per lane, MB": cost.written / n_lanes / 1e6,
                "million cycles": cost.cycles / 1e6,
            }
            for line, cost in ranked
        ]

    def written(self, operation):
        """An update in place writes only its slice, and a library call's scratch is no result."""
        if operation.kind == "custom-call":
            return n_bytes(operation.shape.split("]")[0] + "]")
        inner = self.computations[operation.calls("calls")[0]] if operation.kind == "fusion" else []
        shapes, total = {step.name: step.shape for step in inner}, n_bytes(operation.shape)
        for step in inner:
            if step.kind == "dynamic-update-slice" and n_bytes(step.shape) <= total:
                total += n_bytes(shapes[re.findall(r"%([\w.\-]+)", step.rest)[1]]) - n_bytes(
                    step.shape
                )
        return total

    def dearest_loop(self, name):
        loops = (operation for operation in self.computations[name] if operation.kind == "while")
        return max(loops, key=self.cost_of)

    def copies(self, name, least):
        """The kernels that only move an array of at least this many bytes."""
        moves, found = {"parameter", "bitcast", "copy", "transpose"}, 0
        for step in self.computations[name]:
            inner = self.computations[step.calls("calls")[0]] if step.kind == "fusion" else [step]
            kinds = {each.kind for each in inner}
            found += bool(kinds <= moves and kinds - FREE and n_bytes(step.shape) >= least)
            found += sum(self.copies(each, least) for each in step.calls("body") + step.branches)
        return found
