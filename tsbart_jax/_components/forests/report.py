"""What a fit shows of its forests: their limits, their mixing and the columns that they use."""

import numpy as np
from jaxtyping import Float

from tsbart_jax._components.forests.term import MAIN, ROUGH, forests_in
from tsbart_jax._model.forests import Forests
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._results.summary import Sections

BINDING_SHARE = 0.1  # of the trees
LOW_BLOCK_ACCEPTANCE = 0.2


def shares_at_limits(chains: list[Forests], max_depth: int, max_leaves: int) -> dict[str, float]:
    """The share of kept trees that have reached each limit."""
    deep, full = [], []
    for draws in chains:
        sizes = draws.n_leaves.ravel().astype(np.int64)
        deep.append(np.mean(np.maximum.reduceat(draws.leaf, np.cumsum(sizes) - sizes) >> max_depth))
        full.append(np.mean(sizes == max_leaves))
    return {"max_depth": float(np.mean(deep)), "max_leaves": float(np.mean(full))}


def kept(fit: Fitted, *names: str) -> list[Forests]:
    """The draws of those of these forests that the fit has, from every chain."""
    chains = [chain.terms for part in fit.draws() for chain in part]
    return [forests_in(terms[name]) for terms in chains for name in names if name in terms]


def limits(fit: Fitted) -> dict[str, float]:
    """The share of the main forest's trees at each limit."""
    forest = fit.candidate.terms[MAIN]
    return shares_at_limits(kept(fit, MAIN), int(forest.tree_prior.max_depth), forest.max_leaves)


def split_shares(fit: Fitted) -> Float[np.ndarray, " column"]:
    """Each column's share of the splits. A derived column counts for its source, if it has one."""
    n_columns = len(fit.schema.names)
    sources = [n_columns if each.source is None else each.source for each in fit.schema.derived]
    positions = np.array([*fit.schema.usable, *sources, n_columns])
    splits = np.concatenate([forests.split_columns for forests in kept(fit, MAIN, ROUGH)])
    counts = np.bincount(positions[splits], minlength=n_columns)[:n_columns]
    return counts / np.maximum(counts.sum(), 1)


def summarise(fit: Fitted, out: Sections) -> None:
    """The forests' sizes, and how their chains fared."""
    trace, forest = fit.trace(), fit.candidate.terms[MAIN]
    out.settings["kappa"] += f" (rank {forest.basis.rank})"
    if rough := fit.candidate.terms.get(ROUGH):
        out.settings["adaptive"] = (
            f"yes, with {rough.n_trees} rough trees of rank {rough.basis.rank}"
        )
    out.run["acceptance"] = f"{trace['acceptance'].mean():.0%} of tree proposals"
    if fit.sampler == "surrogate":
        out.run["acceptance"] += f", {trace['block_acceptance'].mean():.0%} of blocks"
    out.run["leaves per tree"] = f"{trace['n_leaves'].mean():.2f}, of at most {forest.max_leaves}"
    for limit, share in limits(fit).items():
        verdict = "binds" if share > BINDING_SHARE else "does not bind"
        out.run[f"{limit} limit"] = f"{verdict} ({share:.1%} of trees reach it)"
    out.notes.append(
        f"The forest's scale, {trace['scale'].mean():.4g}, is not in the table. It mixes slowly "
        "because many forests give the same fit, and predictions depend only on that fit."
    )


def concerns(fit: Fitted) -> list[str]:
    """A chain that is stuck, and a limit that binds."""
    found = []
    slowest = fit.trace()["block_acceptance"].mean(1).min()
    if slowest < LOW_BLOCK_ACCEPTANCE:
        found.append(
            f"A chain is nearly stuck: the surrogate sampler accepted {slowest:.0%} of its blocks. "
            "Raise n_warmup so that it can adapt or, for a probit model, set sampler='latent'."
        )
    found += [
        f"The limit {name} binds: {share:.0%} of the trees have reached it. Raise {name} or "
        "n_trees."
        for name, share in limits(fit).items()
        if share > BINDING_SHARE
    ]
    return found
