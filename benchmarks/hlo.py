"""Counts from the text of a compiled XLA program."""

import math
import re
from typing import NamedTuple

FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "opt-barrier"}
SIZES = {"pred": 1, "u8": 1, "s8": 1, "u16": 2, "s64": 8, "u64": 8}  # and 4 for all else
LINE = re.compile(r"\s*(ROOT )?%?([\w.\-]+) = (\(.*?\)|\S+) ([\w\-]+)\((.*)")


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

    def __add__(self, other):
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))

    def __mul__(self, times):
        return Cost(*(own * times for own in self))


def n_bytes(shape):
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", shape)
    return sum(
        SIZES.get(kind, 4) * math.prod(map(int, re.findall(r"\d+", dims))) for kind, dims in arrays
    )


class Program:
    def __init__(self, compiled):
        self.computations = {}
        for line in compiled.as_text().splitlines():
            if head := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
                body = self.computations["entry" if head[1] else head[2]] = []
            elif parts := LINE.match(line):
                body.append(Operation(bool(parts[1]), *parts.groups()[1:]))

    def cost(self, name):
        return sum(map(self.cost_of, self.computations[name]), Cost())

    def cost_of(self, operation):
        """A choice counts as its dearest branch, however seldom that is taken."""
        if operation.kind == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)"', operation.rest)
            body = self.cost(*operation.calls("body"))
            return (
                body * int(trips[1])
                if trips
                else body + self.cost(*operation.calls("condition")) + Cost(waits=1)
            )
        if operation.kind == "conditional":
            return max(map(self.cost, operation.branches)) + Cost(waits=1)
        if operation.kind == "call":
            return self.cost(*operation.calls("to_apply"))
        if operation.kind in FREE or operation.kind.endswith("-done"):
            return Cost()
        return Cost(1, self.written(operation))

    def written(self, operation):
        """An update in place writes only its slice, and a library call's scratch is no result."""
        if operation.kind == "custom-call":
            return n_bytes(operation.shape.split("]")[0] + "]")
        inner = self.computations[operation.calls("calls")[0]] if operation.kind == "fusion" else []
        shapes, total = {own.name: own.shape for own in inner}, n_bytes(operation.shape)
        for own in inner:
            if own.kind == "dynamic-update-slice" and n_bytes(own.shape) <= total:
                total += n_bytes(shapes[re.findall(r"%([\w.\-]+)", own.rest)[1]]) - n_bytes(
                    own.shape
                )
        return total

    def dearest_loop(self, name):
        return max(
            (own for own in self.computations[name] if own.kind == "while"), key=self.cost_of
        )

    def copies(self, name, least):
        """The kernels that only move an array of at least this many bytes."""
        moves, found = {"parameter", "bitcast", "copy", "transpose"}, 0
        for own in self.computations[name]:
            inner = self.computations[own.calls("calls")[0]] if own.kind == "fusion" else [own]
            kinds = {each.kind for each in inner}
            found += bool(kinds <= moves and kinds - FREE and n_bytes(own.shape) >= least)
            found += sum(self.copies(each, least) for each in own.calls("body") + own.branches)
        return found
