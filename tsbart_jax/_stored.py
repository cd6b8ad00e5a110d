"""The names under which things are saved. They belong to the file format, and never change.

A class and its fields can be moved, reordered or renamed freely. A member may be added, with a
default that means what files without it meant. A class's `check_stored` method, if it has one, is
called on each record that is read, to refuse values that no fit could have given.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, type] = {}  # by kind
KINDS: dict[type, tuple[str, dict[str, str]]] = {}  # each class's kind, and its fields by member


def stored(kind: str, members: str = "", /, **renamed: str) -> Callable[[Class], Class]:
    """Save a dataclass as a record of this kind.

    Each of the `members` is the field of the same name, unless `member="field"` says otherwise.
    """

    def register(cls: Class) -> Class:
        fields = {member: renamed.get(member, member) for member in members.split()}
        if sorted(fields.values()) != sorted(field.name for field in dataclasses.fields(cls)):
            raise TypeError(f"The members of {kind!r} do not name the fields of {cls.__name__}.")

        def set_state(self: Any, state: dict[str, Any]) -> None:
            """A pickle has the names that the fields had when it was made."""
            vars(self).update({renamed.get(name, name): value for name, value in state.items()})

        if renamed:
            cls.__setstate__ = set_state  # type: ignore[attr-defined]
        CLASSES[kind], KINDS[cls] = cls, (kind, fields)
        return cls

    return register
