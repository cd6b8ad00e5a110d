"""One sweep of the sampler, and the upkeep of its caches.

A sweep is Bayesian backfitting (Hastie and Tibshirani, 2000): each term is drawn in turn given the
partial residual that the others leave.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from tsbart_jax._mcmc.likelihood import Directions, Likelihood, Working
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import TO_TUNE, Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.shards import Shards, Values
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
    streams = model.shards.own(stream).branches()
    state = _update_likelihood(next(streams), state, model)
    terms, values, working = dict(state.terms), dict(state.values), state.working
    given = Conditional(working.weight, working.residual(state.fit), working.sigma, None)
    for name, term in sorted(model.terms.items()):
        terms[name], residual = term.warm_start(next(streams), terms[name], given)
        values[name] += working.change(given.residual - residual)
        given = given._replace(residual=residual)
    state = State(terms, values, working)
    return refresh(state, model) if model.likelihood.reweighs else state


def step(stream: Stream, state: State, model: Model) -> tuple[State, Report]:
    """Update the likelihood's own variables, then each term given the others."""
    streams, likelihood = model.shards.own(stream).branches(), model.likelihood
    samplers, terms, report = sorted(model.terms.items()), dict(state.terms), Report()
    values = {
        name: state.values[name] if term.carries_value else _value(term, terms[name], state.working)
        for name, term in samplers
    }
    fit, working = State(terms, values, state.working).fit, state.working
    for name, term in samplers:
        terms[name], working = term.revise(streams, terms[name], likelihood, working, fit)
    updated = _update_likelihood(next(streams), State(terms, values, working), model)
    terms, values, working, fit = updated.terms, updated.values, updated.working, updated.fit
    if likelihood.reweighs:
        terms = {name: term.reweigh(terms[name], working.weight) for name, term in samplers}
    correction = likelihood.correction(working, model.shards)
    given = Conditional(working.weight, working.residual(fit), working.sigma, correction)
    acceptances = []
    for name, term in samplers:
        if other := term.companion:
            terms[name], terms[other], residual = term.update_together(
                streams, terms[name], model.terms[other], terms[other], given
            )
            value, traced = _value(model.terms[other], terms[other], working), Report()
            values |= {other: value, name: values[name] + (values[other] - value)}
        else:
            terms[name], residual, traced = term.update(streams, terms[name], given)
        values[name] += working.change(given.residual - residual)
        given = given._replace(residual=residual)
        acceptances += [traced.pop(TO_TUNE)] if TO_TUNE in traced else []
        report |= {f"{name}_{key}": value for key, value in traced.items()}
    acceptance = jnp.stack(acceptances).min() if acceptances else jnp.float32(1)
    working = likelihood.observe(working, State(terms, values, working).fit, acceptance)
    state = _trade(
        streams, _interweave(streams, State(terms, values, working), model, given), model
    )
    for name, term in samplers:
        report |= {f"{name}_{key}": value for key, value in term.report(state.terms[name]).items()}
    return state, report


def _update_likelihood(stream: Stream, state: State, model: Model) -> State:
    likelihood, arguments = model.likelihood, (stream, state.working, state.fit, model.shards)
    if not likelihood.moves_terms:
        return replace(state, working=likelihood.update(*arguments))
    terms, values = dict(state.terms), dict(state.values)
    offers = {name: term.directions(terms[name]) for name, term in sorted(model.terms.items())}
    offered = {name: offer for name, offer in offers.items() if offer is not None}
    none = Directions(jnp.zeros((0, *model.shape), "f4"), jnp.zeros(0, "f4"), jnp.zeros(0, "f4"))
    along = Directions(*map(jnp.concatenate, zip(none, *offered.values(), strict=True)))
    working, steps = likelihood.update_with_terms(*arguments, along)
    for name, offer in offered.items():
        step, steps = jnp.split(steps, [len(offer.functions)])
        terms[name] = model.terms[name].moved(terms[name], step)
        change = (step[:, None, None] * offer.functions).sum(0)
        values[name] += jnp.where(working.weight > 0, change, 0)
    return State(terms, values, working)


def _interweave(streams: Streams, state: State, model: Model, given: Conditional) -> State:
    terms, values, samplers = dict(state.terms), dict(state.values), sorted(model.terms.items())
    for name, term in samplers:
        helpers = [key for key, other in samplers if other.gives_way_to(model.terms) == name]
        for key in helpers:
            terms, new = model.terms[key].give_way(streams, key, model.terms, terms, values, given)
            given, values = _after(given, values, new), new
        if helpers:
            terms[name] = term.draw_scales(streams, terms[name])
        else:
            terms[name], value = term.interweave(streams, terms[name], given, values[name])
            given, values = _after(given, values, values | {name: value}), values | {name: value}
    return State(terms, values, state.working)


def _after(given: Conditional, old: dict[str, Values], new: dict[str, Values]) -> Conditional:
    change = sum(new[key] - old[key] for key in sorted(new) if new[key] is not old[key])
    return given._replace(residual=given.residual - given.weight * change)


def _trade(streams: Streams, state: State, model: Model) -> State:
    terms, values = dict(state.terms), dict(state.values)
    for name, term in sorted(model.terms.items()):
        for partner in term.partners:
            traded = term.trade(
                next(streams), terms[name], partner, model.terms[partner], terms[partner]
            )
            terms[name], terms[partner] = traded
            value = _value(term, terms[name], state.working)
            values |= {name: value, partner: values[partner] + (values[name] - value)}
    return State(terms, values, state.working)


def refresh(state: State, model: Model) -> State:
    """Recompute the values, which drift in float32, and the caches that follow the weights."""
    terms, working = model.terms, state.working
    return State(
        {
            name: terms[name].reweigh(current, working.weight)
            for name, current in state.terms.items()
        },
        {name: _value(terms[name], current, working) for name, current in state.terms.items()},
        working,
    )


def rebuild_caches(state: State, model: Model) -> State:
    """Rebuild the caches that are too large to store with a chain."""
    terms = {
        name: model.terms[name].rebuild_caches(current) for name, current in state.terms.items()
    }
    return replace(state, terms=terms)


def _value(term: Sampler, current: Any, working: Working) -> Values:
    return jnp.where(working.weight > 0, term.value(current), 0)
