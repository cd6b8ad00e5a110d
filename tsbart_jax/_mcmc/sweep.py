"""One sweep of the sampler, a loop over the model's terms, and the upkeep of its caches."""

import itertools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from tsbart_jax._mcmc.likelihoods.base import Likelihood, Working
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.terms.base import TO_TUNE, Report, Sampler, Task
from tsbart_jax._stored import stored


class Model(eqx.Module):
    """The data and the prior of one chain. Terms are visited in the order of their names."""

    likelihood: Likelihood
    terms: dict[str, Sampler]
    shape: tuple[int, int] = eqx.field(static=True)  # of the cells
    shards: Shards = eqx.field(default_factory=Shards)


@stored("state", "terms values working")
class State(eqx.Module):
    """One chain between sweeps, on the standardised scale."""

    terms: dict[str, Any]
    values: dict[str, Float[Any, "block cell"]]  # of each term, in the cells that have weight
    working: Working

    @property
    def fit(self) -> Float[Any, "*lane block cell"]:
        """The sum of the terms."""
        first, *others = (self.values[name] for name in sorted(self.values))
        return sum(others, first)


def init(model: Model) -> State:
    """Each term at its start."""
    terms = {name: term.init() for name, term in model.terms.items()}
    fit = jnp.zeros(model.shape, jnp.float32)
    for name, term in model.terms.items():
        fit += term.value(terms[name])
    return refresh(State(terms, {}, model.likelihood.init(fit)), model)


def warm_start(stream: Stream, state: State, model: Model) -> State:
    """From `init`'s state to one near the posterior."""
    streams, terms = map(stream.branch, itertools.count()), dict(state.terms)
    working = model.likelihood.update(next(streams), state.working, state.fit, model.shards)
    task = Task(working.weight, working.residual(state.fit), working.sigma, None)
    values = dict(state.values)
    for name, term in sorted(model.terms.items()):
        terms[name], residual = term.warm_start(next(streams), terms[name], task)
        values[name] += working.change(task.residual - residual)
        task = task._replace(residual=residual)
    return State(terms, values, working)


def step(stream: Stream, state: State, model: Model) -> tuple[State, Report]:
    """Update the likelihood's own variables, then each term given the others."""
    streams, likelihood = map(stream.branch, itertools.count()), model.likelihood
    samplers, terms, report = sorted(model.terms.items()), dict(state.terms), Report()
    values = {
        name: state.values[name] if term.carried else _value(term, terms[name], state.working)
        for name, term in samplers
    }
    fit = State(terms, values, state.working).fit
    working = likelihood.update(next(streams), state.working, fit, model.shards)
    if likelihood.reweighs:
        terms = {name: term.reweigh(terms[name], working.weight) for name, term in samplers}
    correction = likelihood.correction(working, model.shards)
    task = Task(working.weight, working.residual(fit), working.sigma, correction)
    stood = []
    for name, term in samplers:
        terms[name], residual, own = term.update(streams, terms[name], task)
        values[name] += working.change(task.residual - residual)
        task = task._replace(residual=residual)
        stood += [own.pop(TO_TUNE)] if TO_TUNE in own else []
        report |= {f"{name}_{key}": value for key, value in own.items()}
    acceptance = jnp.stack(stood).min() if stood else jnp.float32(1)
    working = likelihood.observe(working, State(terms, values, working).fit, acceptance)
    for name, term in samplers:
        terms[name], value = term.refine(streams, terms[name], task, values[name])
        task = task._replace(residual=task.residual - task.weight * (value - values[name]))
        values[name] = value
    for name, term in samplers:
        for partner in term.partners:
            terms[name], terms[partner] = term.trade(
                next(streams), terms[name], partner, terms[partner]
            )
            value = _value(term, terms[name], working)
            values |= {name: value, partner: values[partner] + (values[name] - value)}
        report |= {f"{name}_{key}": value for key, value in term.report(terms[name]).items()}
    return State(terms, values, working), report


def refresh(state: State, model: Model) -> State:
    """Recompute the values, which drift in float32, and the caches that follow the weights."""
    terms, working = model.terms, state.working
    return State(
        {name: terms[name].reweigh(own, working.weight) for name, own in state.terms.items()},
        {name: _value(terms[name], own, working) for name, own in state.terms.items()},
        working,
    )


def restore(state: State, model: Model) -> State:
    """Rebuild the caches that are too large to store with a chain."""
    terms = {name: model.terms[name].restore(own) for name, own in state.terms.items()}
    return replace(state, terms=terms)


def _value(term: Sampler, own: Any, working: Working) -> Values:
    return jnp.where(working.weight > 0, term.value(own), 0)
