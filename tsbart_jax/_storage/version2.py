"""Records of format version 2 whose members have changed since a release wrote them."""

from typing import Any

from tsbart_jax._stored import CLASSES


def upgraded(kind: str, members: dict[str, Any]) -> dict[str, Any]:
    """The members as they are today. Up to release 0.3, each kind of role was a member."""
    if kind != "columns" or "roles" in members:
        return members
    rest = dict(members)
    roles = {"group": rest.pop("groups", None)}
    roles |= {f"group_{i}": groups for i, groups in enumerate(rest.pop("more_groups", ()), 2)}
    roles["arm"], exposure = rest.pop("arms", None), rest.pop("exposure", None)
    roles["exposure"] = None if exposure is None else CLASSES["exposure"](exposure)
    return rest | {"roles": {mark: role for mark, role in roles.items() if role}}
