"""An earlier release's chains go on under its model, but with today's steps."""

import copy

import numpy as np

from tests.reference import Z
from tsbart_jax._storage.records import fingerprint


def assert_goes_on(before, after, X, expected, atol):
    """`before` is the file as it was, and `expected` has that release's own draws for `after`.

    The draws that were kept must be the same. The mean of the few later ones has a Monte Carlo
    error of at most one posterior sd, which a long run supplies.
    """
    ours, theirs = (fingerprint(model._fit.job.candidates[-1].terms) for model in (after, before))
    assert ours == theirs
    draws, expected = after.predict_draws(X), np.array(expected)
    assert draws.shape == expected.shape
    kept = [chain.n_draws for chain in before._fit.job.candidates[-1].chains]
    assert min(kept) < draws.shape[1]
    for chain, n in enumerate(kept):
        np.testing.assert_allclose(draws[chain, :n], expected[chain, :n], atol=atol)
    long = copy.deepcopy(after).sample_more(500).predict_draws(X)
    for each in draws, expected:
        later = np.concatenate([chain[n:] for chain, n in zip(each, kept, strict=True)])
        assert (np.abs(later.mean(0) - long.mean((0, 1))) <= Z * long.std((0, 1))).all()
