"""Comparisons whose tolerance is Monte Carlo error."""

from collections import Counter

import numpy as np
from scipy import stats

from tests.reference import ALPHA

BATCHES = 16
LONG = {"n_chains": BATCHES, "n_warmup": 300, "n_draws": 400}


def fit_to_frequencies(observed, probabilities):
    """The chi-squared p-value of independent draws, with rare outcomes pooled."""
    counts, n = Counter(observed), len(observed)
    if not set(counts) <= set(probabilities):
        return 0.0
    total, cells = sum(probabilities.values()), [[0, 0.0]]
    for outcome, probability in sorted(probabilities.items(), key=lambda item: item[1]):
        if cells[-1][1] >= 20:
            cells.append([0, 0.0])
        cells[-1] = [cells[-1][0] + counts[outcome], cells[-1][1] + n * probability / total]
    return stats.chisquare(*np.transpose(cells)).pvalue


def same_frequencies(first, second):
    """The p-value that two independent samples have one distribution."""
    counts = Counter(first), Counter(second)
    common = [outcome for outcome, n in (counts[0] + counts[1]).items() if n >= 20]
    table = np.array(
        [[c[o] for o in common] + [c.total() - sum(c[o] for o in common)] for c in counts]
    )
    return stats.chi2_contingency(table[:, table.any(0)]).pvalue


def assert_same_posterior(first, second):
    """Means and variances of (chain, draw, ...) arrays agree, by Welch's test on batch means.

    Give each batch a chain of its own, or a run far longer than the autocorrelation. Effective
    sample sizes from a few chains will not do: for a small forest they understate the error.
    """
    centre = (first.mean((0, 1)) + second.mean((0, 1))) / 2
    for power in (1, 2):
        means = [
            ((np.asarray(draws, float) - centre) ** power).reshape(BATCHES, -1, centre.size).mean(1)
            for draws in (first, second)
        ]
        assert stats.ttest_ind(*means, equal_var=False).pvalue.min() > ALPHA / 2 / centre.size
