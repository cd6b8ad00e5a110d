"""BART with Targeted Smoothing: a Bayesian sum of trees whose leaves are smooth curves."""

from tsbart_jax import datasets, kernels, mcmc
from tsbart_jax._checks import DataWarning, SamplingWarning
from tsbart_jax._components.treatment.arguments import Treatment
from tsbart_jax._estimators.classifier import TSBARTClassifier
from tsbart_jax._estimators.counts import TSBARTCounts
from tsbart_jax._estimators.loading import load
from tsbart_jax._estimators.regressor import TSBARTRegressor
from tsbart_jax._estimators.survival import TSBARTSurvival
from tsbart_jax._fitting.moved import resolve_names as _resolve_names
from tsbart_jax._model.prior import Prior
from tsbart_jax._results.curves import Curves, Effects
from tsbart_jax._version import __version__

_resolve_names()

__all__ = [
    "Curves",
    "DataWarning",
    "Effects",
    "Prior",
    "SamplingWarning",
    "TSBARTClassifier",
    "TSBARTCounts",
    "TSBARTRegressor",
    "TSBARTSurvival",
    "Treatment",
    "__version__",
    "datasets",
    "kernels",
    "load",
    "mcmc",
]
