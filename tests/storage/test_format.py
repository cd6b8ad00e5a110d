"""A reader written from docs/format.md alone, with nothing of the package, predicts the same."""

import io
import json
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from tests import reference
from tests.tables import covariates, estimator, outcome
from tsbart_jax._storage import records
from tsbart_jax._stored import stored


def read(path):
    with zipfile.ZipFile(path) as archive:

        def build(node):
            if node.get("kind") == "array":
                return np.load(io.BytesIO(archive.read(f"{node['name']}.npy")))
            return node["value"] if node.get("kind") == "scalar" else node

        return json.loads(archive.read("header.json"), object_hook=build)["content"]["fit"]


def code_of(column, value):
    if not len(column["centres"]):
        return 1 + column["labels"].index(value)
    return 0 if np.isnan(value) else 1 + (column["cuts"] < value).sum()


def curve(term, draws, codes, u):
    j = np.arange(term["waves"]["rank"])
    return draws["coefficients"] @ np.where(j, np.sqrt(2) * np.cos(j * np.pi * (u + 0.5) / 2), 1)


def smooth(term, draws, codes, u):
    rows = [basis["table"][code] for basis, code in zip(term["bases"], codes, strict=True)]
    return draws["coefficients"] @ np.concatenate(rows).astype(float)


def forest(term, draws, codes, u):
    basis, start, total = term["basis"], 0, np.zeros(len(draws["n_leaves"]))
    kernel = CubicSpline(np.linspace(0, 4, len(basis["table"])), basis["table"])
    phi = kernel(np.abs(u - np.linspace(0, 1, len(basis["projection"])))) @ basis["projection"]
    for (draw, _), size in np.ndenumerate(draws["n_leaves"]):
        span, start = slice(start, start + int(size)), start + int(size)
        leaf = reference.leaf_of(reference.as_dict(draws["leaf"][span], draws["rule"][span]), codes)
        total[draw] += draws["coefficients"][span][draws["leaf"][span] == leaf][0] @ (
            phi - basis["centre"]
        )
    return total


def test_a_reader_that_follows_the_page(tmp_path):
    X = covariates()
    model = estimator(warp="log").fit(X, outcome("regressor"))
    model.save(tmp_path / "model")
    fit = read(tmp_path / "model")
    (candidate,) = (each for each in fit["job"]["candidates"] if each["number"] == fit["chosen"])
    axis, scale, kinds = (
        fit["target"]["axis"],
        fit["outcome"]["scale"],
        {"forest term": forest, "curve term": curve, "smooth term": smooth},
    )
    for i in range(5):
        row, draws = X.iloc[i], candidate["chains"][1]["draws"][0]["terms"]
        codes = [
            code_of(column, row[column["name"]])
            for column in fit["columns"]["covariates"]
            if column
        ]
        u = float(np.float32(np.interp(row.week, axis["nodes"], axis["levels"])))
        total = sum(
            kinds[term["kind"]](term, draws[name], codes, u)
            for name, term in candidate["terms"].items()
        )
        np.testing.assert_allclose(
            scale["centre"] + scale["spread"] * total, model.predict_draws(X[i : i + 1])[1, :, 0]
        )


def test_members_are_paired_with_fields_by_name():
    @stored("toy pair", "first second", second="renamed")
    @dataclass
    class Reordered:
        renamed: int
        first: int

    record = {"kind": "toy pair", "first": 1, "second": 2}
    assert records.decode(record, {}, []) == Reordered(renamed=2, first=1)
    assert records.Encoder()(Reordered(2, 1)) == record
    with pytest.raises(TypeError, match="do not name the fields"):
        stored("toy pair", "first second")(Reordered)
