"""For survival, a grid is of times, so `grid=` and `times=` are one argument."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def grid_or_times(estimator: Class) -> Class:
    """Let every public method that takes either name take the other too."""
    for name, method in inspect.getmembers(estimator, inspect.isfunction):
        parameters = list(inspect.signature(method).parameters)
        for known, alias in [("grid", "times"), ("times", "grid")]:
            if known in parameters and not name.startswith("_"):
                setattr(estimator, name, _with_alias(method, known, alias, parameters.index(known)))
    return estimator


def _with_alias(method: Callable[..., Any], known: str, alias: str, place: int) -> Any:
    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if alias in keywords:
            if known in keywords or len(arguments) > place:
                raise TypeError("grid and times are two names for one argument. Pass only one.")
            keywords[known] = keywords.pop(alias)
        return method(*arguments, **keywords)

    return call
