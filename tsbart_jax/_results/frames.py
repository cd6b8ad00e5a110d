"""Results as data frames."""

import importlib.util
from typing import Any

import narwhals as nw
import numpy as np

from tsbart_jax._results import plots


def frame_of(
    keys: list[tuple[Any, np.ndarray]], figures: dict[str, np.ndarray], backend: str | None
) -> Any:
    """In the library that X came in; for arrays, pandas if it is installed, else Polars.

    The `keys` come first. They have the user's names, so any that is taken gets an underscore.
    """
    columns: dict[str, np.ndarray] = {}
    for key, values in keys:
        name = str(key)
        while name in figures or name in columns:
            name += "_"
        columns[name] = values
    plain = {k: v.tolist() if v.dtype == object else v for k, v in (columns | figures).items()}
    library: Any = backend or ("pandas" if importlib.util.find_spec("pandas") else "polars")
    if not importlib.util.find_spec(library):
        plots.optional("pandas", "examples")
    return nw.from_dict(plain, backend=library).to_native()
