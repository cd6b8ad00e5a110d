"""Slow, plain versions of the tree prior and of prediction, written with sets and recursion.

A tree is a dict from heap number to rule (column, low, high).
"""

import itertools

import numpy as np

from tsbart_jax._model.rules import TreePrior

# A false alarm in one statistical assertion has this probability.
ALPHA = 1e-4
Z = 4.0


def tree_prior(n_codes, has_missing, categorical, max_depth, base=0.95, power=2.0):
    arrays = np.int32(n_codes), np.array(has_missing), np.array(categorical), np.int32(len(n_codes))
    return TreePrior(*arrays, np.float32(base), np.float32(power), np.int32(max_depth))


def all_codes(prior):
    return [
        set(range(1 - missing, n + 1))
        for n, missing in zip(prior.n_codes, prior.has_missing.tolist(), strict=True)
    ]


def rules_left(prior, codes):
    """By column, the rules that divide these sets of codes."""
    by_column = []
    for column, left in enumerate(codes):
        seen = sorted(left - {0})
        if prior.categorical[column]:
            rules = [(k, k) for k in seen if len(seen) > 1]
        else:
            rules = [(1, cut) for cut in seen[:-1]]
            rules += [(0, cut) for cut in [0, *seen[:-1]] if 0 in left and seen]
        by_column.append([(column, *rule) for rule in rules])
    return [rules for rules in by_column if rules]


def divide(codes, rule):
    column, low, high = rule
    inside = {code for code in codes[column] if low <= code <= high}
    return [
        [*codes[:column], side, *codes[column + 1 :]] for side in (codes[column] - inside, inside)
    ]


def chance_of_split(prior, codes, node):
    depth = node.bit_length() - 1
    allowed = depth < prior.max_depth and rules_left(prior, codes)
    return float(prior.base) * (1 + depth) ** -float(prior.power) if allowed else 0.0


def enumerate_trees(prior, max_leaves, codes=None, node=1):
    """Every tree with at most so many leaves, and its unnormalised prior."""
    codes = codes or all_codes(prior)
    splits, columns = chance_of_split(prior, codes, node), rules_left(prior, codes)
    yield {}, 1 - splits
    for rules in columns if splits and max_leaves > 1 else ():
        for rule in rules:
            sides = enumerate(divide(codes, rule))
            subtrees = [
                list(enumerate_trees(prior, max_leaves - 1, side, 2 * node + i))
                for i, side in sides
            ]
            for (a, of_a), (b, of_b) in itertools.product(*subtrees):
                if len(a) + len(b) + 2 <= max_leaves:
                    yield {node: rule} | a | b, splits * of_a * of_b / len(columns) / len(rules)


def draw_tree(prior, max_leaves, rng):
    def grow(codes, node):
        if rng.random() >= chance_of_split(prior, codes, node):
            return {}
        columns = rules_left(prior, codes)
        rules = columns[rng.integers(len(columns))]
        outside, inside = divide(codes, rule := rules[rng.integers(len(rules))])
        return {node: rule} | grow(outside, 2 * node) | grow(inside, 2 * node + 1)

    while len(tree := grow(all_codes(prior), 1)) >= max_leaves:
        pass
    return tree


def leaf_of(tree, row):
    node = 1
    while node in tree:
        column, low, high = tree[node]
        node = 2 * node + int(low <= row[column] <= high)
    return node


def as_dict(leaves, rules):
    """From one tree's slots."""
    tree = {}
    for leaf, rule in zip(map(int, leaves), np.asarray(rules).tolist(), strict=True):
        while leaf and leaf % 2 == 0:
            leaf //= 2
        if leaf > 1:
            tree[leaf // 2] = tuple(rule)
    return tree


def as_dicts(trees):
    """From stacked `Trees`."""
    n_slots = trees.leaf.shape[-1]
    rules = np.stack([trees.rule.column, trees.rule.low, trees.rule.high], -1).reshape(
        -1, n_slots, 3
    )
    return [
        as_dict(*tree) for tree in zip(np.reshape(trees.leaf, (-1, n_slots)), rules, strict=True)
    ]


def coefficients(draws, codes):
    """(draw, row, rank) sums over trees, by walking each row down each tree."""
    total, start = np.zeros((len(draws.n_leaves), codes.shape[1], draws.coefficients.shape[1])), 0
    for (draw, _), size in np.ndenumerate(draws.n_leaves):
        span, start = slice(start, start + int(size)), start + int(size)
        tree = as_dict(draws.leaf[span], draws.rule[span])
        values = dict(zip(draws.leaf[span], draws.coefficients[span], strict=True))
        total[draw] += [values[leaf_of(tree, row)] for row in codes.T]
    return total
