"""Whether a Ctrl-C should end only this fit, which keeps its draws, or whatever is running it.

A search that went on would score a half-run model beside whole ones, and a user's loop of fits
could not be stopped at all. Only the call stack can tell those callers apart: scikit-learn and
joblib set no flag, and a second press stops a loop only if it comes from the same lines.
"""

import inspect
import time
from typing import Any

SEARCHES = "sklearn.model_selection", "sklearn.feature_selection", "joblib"
AGAIN_SECONDS = 10.0

_last_stop: list[Any] = []  # where and when Ctrl-C ended the last run, if it did


def forget() -> None:
    """A run has ended by itself."""
    _last_stop.clear()


def stops_the_caller() -> bool:
    """Whether this Ctrl-C came inside a search, or soon after another in the same loop."""
    frame, place = inspect.currentframe(), []
    while frame := frame and frame.f_back:
        place.append((frame.f_globals.get("__name__", ""), frame.f_code, frame.f_lineno))
    now = time.monotonic()
    again = bool(_last_stop) and _last_stop[0] == place and now - _last_stop[1] < AGAIN_SECONDS
    _last_stop[:] = [] if again else [place, now]
    return again or any(module.startswith(SEARCHES) for module, _, _ in place)
