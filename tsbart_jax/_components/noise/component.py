"""The noise of a continuous response: its arguments, its variance forest and its traces."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from tsbart_jax._checks import check_choice
from tsbart_jax._components.forests.term import MAIN, ForestTerm
from tsbart_jax._components.noise.term import NoiseTerm
from tsbart_jax._components.treatment.exposure import DOSE_BINS, Categories, exposure_in
from tsbart_jax._data.schema import Schema
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.prior import Prior
from tsbart_jax._planning.component import Blueprint, Component
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.settings import Settings
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.diagnostics import Trace, Widens

NOISE_SHARE, NOISE_SCALE = 5, 0.2  # the variance forest has one tree in so many; its scale


NOISE = "noise"  # the name of the variance forest's term


@dataclass(kw_only=True, eq=False, repr=False)
class NoiseSettings(Settings):
    """How the noise's size changes, and the shape of its distribution."""

    variance: str = "auto"
    errors: str = "normal"


def variance_of(variance: str, errors: str) -> str:
    """Unless their spread may follow the covariates, skewed errors pull the fit to the mode."""
    if variance != "auto":
        return variance
    return "forest" if errors == "skewed" else "constant"


class ChangingNoise(Component[NoiseSettings]):
    """The outcome's likelihood draws sigma, and its curve along the target."""

    shown = "variance", "errors"

    def check_settings(self, settings: NoiseSettings) -> None:
        """Each has a few choices."""
        check_choice("variance", settings.variance, ["auto", "constant", "smooth", "forest"])
        check_choice("errors", settings.errors, ["normal", "student", "skewed"])

    def terms(
        self, settings: NoiseSettings, plan: Blueprint, earlier: dict[str, Term]
    ) -> dict[str, Term]:
        """The variance forest, if it is asked for."""
        if variance_of(settings.variance, settings.errors) != "forest":
            return {}
        return {NOISE: _noise_forest(cast(ForestTerm, earlier[MAIN]), plan.rows.schema)}

    def traces(self, fit: Fitted) -> dict[str, Trace]:
        """With a variance forest, users see sigma's geometric mean over the rows."""
        listed = [
            Trace(
                "sigma", shown=True, has_units=True, spread=Widens.NOISE, log_factor="noise_level"
            ),
            Trace("skewness", shown=True, arviz="posterior"),
            Trace("df", shown=True, spread=Widens.DEGREES),
            Trace(f"{NOISE}_spread", shown=True, spread=Widens.LOG_NOISE),
        ]
        return {about.name: about for about in listed}


def _noise_forest(main: ForestTerm, schema: Schema) -> NoiseTerm:
    prior = schema.tree_prior(Prior(), int(main.tree_prior.max_depth), derived=False)
    if exposure := exposure_in(schema):
        n_arms = len(exposure.labels) if isinstance(exposure, Categories) else 0
        prior = replace(
            prior,
            n_codes=np.r_[n_arms or DOSE_BINS, prior.n_codes].astype(np.int32),
            has_missing=np.r_[False, prior.has_missing],
            categorical=np.r_[n_arms > 2, prior.categorical],
            n_usable=prior.n_usable + np.int32(1),
        )
    constant = Basis(np.ones(4), np.zeros((2, 1)), 1, np.array([-1.0]))
    n_trees, sparse = -(-main.n_trees // NOISE_SHARE), main.sparse and prior.n_usable > 1
    limits = main.max_leaves, True, "grow_prune", bool(sparse)
    return NoiseTerm(ForestTerm(constant, 1, prior, NOISE_SCALE, n_trees, *limits, minor=True))
