"""The names under which things are saved. They belong to the file format, and never change.

A class and its fields can be renamed or moved freely. A member may be added at the end, with a
default that means what files without it meant.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, type] = {}  # by kind
KINDS: dict[type, tuple[str, dict[str, str]]] = {}  # each class's kind, and its fields by member


def stored(kind: str, members: str = "") -> Callable[[Class], Class]:
    """Save a dataclass as a record of this kind, with a member for each field in order."""

    def register(cls: Class) -> Class:
        fields = [field.name for field in dataclasses.fields(cls)]
        CLASSES[kind], KINDS[cls] = cls, (kind, dict(zip(members.split(), fields, strict=True)))
        return cls

    return register
