"""From a file back to an estimator."""

from tsbart_jax._data.peers import ALONE
from tsbart_jax._estimators.classifier import TSBARTClassifier
from tsbart_jax._estimators.files import read_model
from tsbart_jax._estimators.regressor import TSBARTRegressor
from tsbart_jax._estimators.survival import TSBARTSurvival
from tsbart_jax._posterior.archive import PathLike

ESTIMATORS = {kind.__name__: kind for kind in (TSBARTRegressor, TSBARTClassifier, TSBARTSurvival)}


def load(path: PathLike) -> TSBARTRegressor | TSBARTClassifier | TSBARTSurvival:
    """Open a saved model or a checkpoint. No code in the file is run."""
    name, parameters, fit = read_model(path)
    model = ESTIMATORS[name](**parameters)
    if not fit.job.complete or fit.chosen is None:  # a checkpoint from the middle of a run
        fit.conclude(ALONE)
    model._adopt(fit)
    return model
