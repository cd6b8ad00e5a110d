"""From a file back to an estimator."""

from tsbart_jax._estimators.classifier import TSBARTClassifier
from tsbart_jax._estimators.regressor import TSBARTRegressor
from tsbart_jax._estimators.survival import TSBARTSurvival
from tsbart_jax._fitting import saving
from tsbart_jax._storage.archive import PathLike

ESTIMATORS = {kind.__name__: kind for kind in (TSBARTRegressor, TSBARTClassifier, TSBARTSurvival)}


def load(path: PathLike) -> TSBARTRegressor | TSBARTClassifier | TSBARTSurvival:
    """Open a saved model or a checkpoint. No code in the file is run."""
    arguments, fit = saving.load(path)
    model = ESTIMATORS[fit.outcome.estimator](**arguments)
    model._adopt(saving.concluded(fit))
    return model
