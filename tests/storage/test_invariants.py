"""A file with a valid digest and one impossible value is refused, or predicts as it did."""

import copy
import json
import zipfile

import numpy as np
import pytest

from tests.storage.test_files import FILES
from tests.storage.test_release030 import NAMES, X
from tsbart_jax import load
from tsbart_jax._storage import archive

pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")

SORTED = "cuts", "centres", "ends", "grid", "nodes", "levels", "labels"
POSITIVE = "spread", "sigma", "dispersion", "every", "n_trees", "rank", "thin"


def opened(name):
    with zipfile.ZipFile(FILES / f"r030-{name}.tsbart") as file:
        header = json.loads(file.read(archive.HEADER))
        return header["content"], archive.read_arrays(file, header, header["arrays"])


def impossible_arrays(name, array, rng):
    """Each has one value that no fit gives, or one item too few."""
    if not array.ndim or not array.size:
        return
    place = rng.integers(array.size)
    wrong = [np.nan, np.inf] * (array.dtype.kind == "f") + [-1] * name.endswith(POSITIVE)
    for value in wrong:
        altered = array.copy()
        altered.flat[place] = value
        yield altered
    if name.endswith(SORTED) and len(array) > 1:
        first = rng.integers(len(array) - 1)
        yield array[np.r_[:first, first + 1, first, first + 2 : len(array)]]
        yield array[::-1].copy()
    yield array[:-1]


def impossible_numbers(node, path=()):
    """The path of each number in the header, with each value that it cannot have."""
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from impossible_numbers(item, (*path, key))
    elif isinstance(node, float) or (type(node) is int and path[-1] in POSITIVE):
        wrong = [np.nan] * isinstance(node, float) + [-node] * (path[-1] in POSITIVE)
        yield from ((path, value) for value in wrong)


def altered_files(content, arrays, rng):
    for name, array in arrays.items():
        for altered in impossible_arrays(name, array, rng):
            yield name, content, arrays | {name: altered}
    for path, value in impossible_numbers(content["fit"], ("fit",)):
        node = altered = copy.deepcopy(content)
        for key in path[:-1]:
            node = node[key]
        node[path[-1]] = value
        yield path, altered, arrays


def predictions(model):
    found = (
        [model.predict_draws(X[:20]), model.predict_draws(X[:5].drop(columns="site"))]
        if model.groups
        else [model.predict_draws(X[:20])]
    )
    if hasattr(model, "predict_survival"):
        return [*found, model.predict_survival(X[:5], [1.5, 2.5]).mean]
    return [*found, model.predict_interval(X[:5], noise=True)] if model.groups else found


@pytest.mark.parametrize("share", [0.1, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_one_impossible_value_never_changes_a_prediction(name, share, tmp_path):
    expected, rng = predictions(load(FILES / f"r030-{name}.tsbart")), np.random.default_rng(0)
    n_refused, silent = 0, []
    for where, content, arrays in altered_files(*opened(name), rng):
        if rng.random() >= share:
            continue
        with open(tmp_path / "model", "wb") as file:
            archive.write(file, content, arrays)
        try:
            model = load(tmp_path / "model")
        except ValueError as error:
            n_refused += "is damaged" in str(error)
            continue
        if not all(map(np.array_equal, predictions(model), expected)):
            silent.append(where)
    assert not silent
    assert n_refused > 100 * share


@pytest.mark.parametrize(
    ("ending", "alter", "problem"),
    [
        ("cuts", lambda cuts: cuts[::-1], "cuts is not in order"),
        ("ends", lambda ends: ends[np.r_[1, 0, 2 : len(ends)]], "is not in order"),
        (
            "forest/coefficients",
            lambda leaves: np.r_[np.nan * leaves[:1], leaves[1:]],
            "not finite",
        ),
    ],
)
def test_the_error_names_the_member(ending, alter, problem, tmp_path):
    content, arrays = opened("times")
    names = {"ends": content["fit"]["outcome"]["periods"]["ends"]["name"]}  # the axis shares them
    name = names.get(ending) or next(k for k in arrays if k.endswith(ending) and len(arrays[k]) > 1)
    with open(tmp_path / "model", "wb") as file:
        archive.write(file, content, arrays | {name: alter(arrays[name])})
    with pytest.raises(ValueError, match=problem):
        load(tmp_path / "model")
