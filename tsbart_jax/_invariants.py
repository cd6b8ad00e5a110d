"""What a stored class's `check_stored` asks of its members, once a file has been read.

A digest shows that a file is as it was written, and not that what was written was sound. Each
function raises a ValueError that names the member, and loading reports that as damage.
"""

import numpy as np
from numpy.typing import ArrayLike


def require(holds: object, problem: str) -> None:
    """Raise an error that states the problem, unless the condition holds."""
    if not holds:
        raise ValueError(problem)


def finite(**members: ArrayLike | None) -> None:
    """No value is NaN or infinite. Here and below, a member that is None passes."""
    for name, values in members.items():
        require(values is None or np.isfinite(values).all(), f"{name} is not finite")


def positive(**members: ArrayLike | None) -> None:
    """Every value is finite and above zero."""
    finite(**members)
    for name, values in members.items():
        require(values is None or np.greater(values, 0).all(), f"{name} is not positive")


def not_negative(**members: ArrayLike | None) -> None:
    """Every value is finite and at least zero."""
    finite(**members)
    for name, values in members.items():
        require(values is None or not np.less(values, 0).any(), f"{name} is negative")


def ascending(*, ties: bool = False, **members: ArrayLike | None) -> None:
    """Each member is a list of finite values in rising order, which may have `ties` if allowed."""
    finite(**members)
    for name, values in members.items():
        if values is not None:
            steps = np.diff(values)
            in_order = (steps >= 0 if ties else steps > 0).all()
            require(np.ndim(values) == 1 and in_order, f"{name} is not in order")


def shaped(shape: tuple[int, ...], **members: ArrayLike | None) -> None:
    """Each member has this shape."""
    for name, values in members.items():
        agrees = values is None or np.shape(values) == shape
        require(agrees, f"the shape of {name} is not {shape}")
