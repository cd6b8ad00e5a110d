"""From a file back to an estimator."""

from typing import Any

from tsbart_jax._estimators.base import ESTIMATORS
from tsbart_jax._estimators.docs import documented
from tsbart_jax._fitting import saving
from tsbart_jax._storage.archive import PathLike


@documented("regression")
def load(path: PathLike) -> Any:
    """Open a saved model or a checkpoint. No code in the file is run.

    Returns
    -------
    estimator
        Of the class that was saved.

    Examples
    --------
    >>> from tsbart_jax import load
    >>> model.save("model.tsbart")
    >>> load("model.tsbart").kappa_
    1.0
    """
    arguments, fit = saving.load(path)
    model = ESTIMATORS[fit.outcome.estimator](**arguments)
    model._adopt(saving.concluded(fit))
    return model
