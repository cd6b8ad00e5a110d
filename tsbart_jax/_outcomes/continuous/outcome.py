"""A continuous outcome."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import check_between, warn
from tsbart_jax._components.baseline.component import normal_baseline
from tsbart_jax._components.forests.term import MAIN
from tsbart_jax._components.groups.column import groupings
from tsbart_jax._components.noise.basis import NoiseBasis, noise_basis
from tsbart_jax._components.noise.component import ChangingNoise, NoiseSettings, variance_of
from tsbart_jax._components.noise.ladder import ShapeBasis
from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Findings, Flag
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, read_response
from tsbart_jax._data.target import Points, Target
from tsbart_jax._misfits import checks
from tsbart_jax._misfits.response_shape import check_counts, check_fixed, check_response
from tsbart_jax._model.prior import Prior
from tsbart_jax._outcomes.continuous import arranging
from tsbart_jax._outcomes.continuous.linear import linear_residuals
from tsbart_jax._outcomes.continuous.posterior import ContinuousPosterior
from tsbart_jax._outcomes.continuous.response import Identity, Scale, learn_scale, winsorised
from tsbart_jax._outcomes.standard import Standard, StandardSettings
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.outcome import Arranged, Outcome, Reading
from tsbart_jax._planning.settings import TargetedSettings
from tsbart_jax._planning.targeted import blank_columns, mean_precision, read_rows
from tsbart_jax._posterior.diagnostics import Spread, Widens
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Sampled
from tsbart_jax._running.job import Shard
from tsbart_jax._stored import stored

RUNAWAY = 10  # times sd(y), for the forest's scale


@dataclass(eq=False, repr=False)
class ContinuousSettings(TargetedSettings, NoiseSettings, StandardSettings):
    """With the unit that some responses were rounded to."""

    _: KW_ONLY
    rounded_to: float | None = None


@stored("continuous outcome", "scale noise_basis mean_precision shape_basis")
@dataclass(frozen=True)
class Continuous(Standard[ContinuousSettings]):
    """The mean is the latent, in the response's units."""

    estimator, settings_class, shown = "TSBARTRegressor", ContinuousSettings, ("rounded_to",)
    components, takes_precisions = (*Standard.components, ChangingNoise()), True
    scale: Scale
    noise_basis: NoiseBasis | None = None
    mean_precision: float | None = None  # of any precision weights: sigma is for such a row
    shape_basis: ShapeBasis | None = None  # if the errors are skewed

    @classmethod
    def check_settings(cls, settings: ContinuousSettings) -> None:
        """Rounded responses need plain noise, and weights that are copies."""
        super().check_settings(settings)
        if settings.rounded_to is None:
            return
        if settings.weight_type != "frequency":
            raise ValueError(
                "rounded_to samples each copy of a row, so it needs weight_type='frequency'. "
                "Drop one."
            )
        check_between("rounded_to", settings.rounded_to)
        if settings.variance not in ("auto", "constant") or settings.errors != "normal":
            raise ValueError("rounded_to does not work with variance= or errors=. Drop one.")

    @classmethod
    def resolved(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """With the kind of variance that the errors bring."""
        return arguments | {"variance": variance_of(arguments["variance"], arguments["errors"])}

    @classmethod
    def read(cls, settings: ContinuousSettings, data: Data) -> Reading:
        """Standardise the response."""
        column = read_response(data.table, data.y).take(data.kept)
        weight, student = data.weight[data.kept], settings.errors == "student"
        # With heavy tails, wild values must not set the units, the axis or the priors.
        tame = winsorised(column, weight) if student else column
        rows = read_rows(settings, data, tame.values)
        # What a row says of the mean, which for copies is their number.
        information = weight if rows.precision is None else rows.precision
        scale = learn_scale(tame, information, settings.rounded_to)
        response = scale.standardise(column.values)
        width = scale.widths(column.values) / scale.spread
        n_rounded, n_exact = hosts.total([rows.weight @ (width > 0), rows.weight @ (width == 0)])
        facts = {"response": f"{scale.name}, mean {scale.centre:.6g}, sd {scale.spread:.4g}"}
        if settings.rounded_to is not None:
            facts["rounded responses"] = f"{n_rounded:,.10g}"
            if not n_rounded:
                warn(
                    f"No {scale.name!r} is a multiple of rounded_to={settings.rounded_to}. Check "
                    "its units."
                )
        typical = scale.standardise(tame.values)
        features = list(rows.schema.usable.values())
        residuals, sigma = linear_residuals(
            features, rows.design.codes, rows.position, typical, information
        )
        findings = Findings(facts)
        # An imprecise response may well be far from the others.
        tolerant = settings.errors != "normal" or rows.precision is not None
        residuals = residuals * np.sqrt(information / weight)
        check_response(column, residuals, weight, tolerant, findings)
        if settings.rounded_to is None:
            check_counts(column, weight, findings)
        check_fixed(column, rows, findings)
        terms, offset = normal_baseline(settings, replace(rows, weight=information), typical)
        mass = hosts.total(np.bincount(rows.knot, weight, len(rows.knots)))
        of_knots = rows.knots, mass, bool(rows.target.axis.period)
        constant = variance_of(settings.variance, settings.errors) == "constant"
        outcome = cls(
            scale,
            None if constant else noise_basis(*of_knots),
            None if rows.precision is None else mean_precision(data),
            ShapeBasis.of(*of_knots) if settings.errors == "skewed" else None,
        )
        packed = outcome.arrange(
            settings, rows, response - offset, sigma, width if n_rounded else None
        )
        # Greedy trees would chase heavy weights, and the groups' curves.
        grow_first = packed[0].likelihood.suits_greedy_start and not groupings(rows.schema)
        problems = [Arranged(packed, terms)]
        return Reading(rows, outcome, problems, "gaussian", findings, float(n_exact), grow_first)

    def arrange(
        self,
        settings: ContinuousSettings,
        rows: Rows,
        y: Points,
        sigma: float,
        width: Points | None,
    ) -> list[Shard]:
        """Choose the likelihood for `y`. Unless the prior has its own, it takes this `sigma`."""
        prior = settings.prior or Prior()
        sigma = prior.sigma / self.scale.spread if prior.sigma else sigma
        if self.noise_basis or settings.errors != "normal":
            forest = variance_of(settings.variance, settings.errors) == "forest"
            noise = self.noise_basis, settings.errors, forest
            shards = arranging.flexible_shards(rows, y, prior, sigma, *noise)
            return (
                arranging.with_shapes(shards, rows, self.shape_basis)
                if self.shape_basis
                else shards
            )
        if width is None:
            return arranging.gaussian_shards(rows, y, prior, sigma)
        return arranging.rounded_shards(rows, y, width, prior, sigma)

    @classmethod
    def blank(cls, settings: ContinuousSettings, table: Table) -> tuple[Schema, Target, Outcome]:
        """With no response there are no units."""
        return *blank_columns(settings, table), cls(Scale("y"))

    @property
    def link(self) -> Link:
        """The identity."""
        return Identity(self.scale.centre, self.scale.spread)

    def posterior(self, sampled: Sampled) -> ContinuousPosterior:
        """With what describes the noise."""
        return ContinuousPosterior.of(
            sampled,
            self.link,
            self.scale.name,
            self.scale,
            self.noise_basis,
            self.mean_precision,
            self.shape_basis,
        )

    def spreads(self, fit: Fitted) -> dict[str, Spread]:
        """A noise that changes is diagnosed at the start, the middle and the end of the target."""
        if self.noise_basis is None:
            return {}
        trace, target = fit.trace(), fit.target
        values = np.linspace(target.axis.low, target.axis.high, 3)
        ratios = np.exp(self.noise_basis(target.position(values)) @ trace["noise_curve"].mT)
        names = [f"sigma at {text}" for text in target.describe(values)]
        return {k: Spread(Widens.NOISE, trace["sigma"] * ratios[:, i]) for i, k in enumerate(names)}

    def concerns(self, fit: Fitted) -> list[str]:
        """A forest that runs away."""
        scale = np.median(fit.trace(False)["scale"])
        explained = fit.flagged(Flag.FAR_RESPONSES)  # which have had their own warning
        if explained or scale <= RUNAWAY * max(fit.candidate.terms[MAIN].tau0, 1):
            return []
        return [
            f"The forest's scale is {scale:,.0f} times sd(y): its trees cancel on the training "
            "rows, and can be wild elsewhere. The fit is chasing noise. Rescale sample_weight, or "
            "raise n_trees."
        ]

    def misfits(self, fit: Fitted) -> list[str]:
        """Dependence, skew, wild values, uneven noise, and a mean curve that misses."""
        return checks.of_response(fit, self.scale.name)

    def methods(self, fit: Fitted) -> str:
        """The errors, and how their spread may change."""
        errors = {
            "normal": "normal errors",
            "student": "Student t errors with learned degrees of freedom",
            "skewed": "skewed errors, a mixture of 12 normals whose shape was learned",
        }[fit.settings.get("errors", "normal")]
        spread = {
            "constant": "was constant",
            "smooth": f"changed smoothly with {fit.target.name}",
            "forest": f"changed with {fit.target.name} and, by more trees, with the covariates",
        }[fit.settings.get("variance", "constant")]
        rounded = f" Responses were taken as rounded to {self.scale.rounded_to}."
        return (
            f"The response, {self.scale.name}, had {errors}, and their standard deviation {spread}."
            + rounded * bool(self.scale.rounded_to)
        )

    def check_stored(self) -> None:
        """Precisions are positive."""
        invariants.positive(mean_precision=self.mean_precision)


class Embedded(Continuous):
    """A response whose noise belongs to another model."""

    def arrange(
        self,
        settings: ContinuousSettings,
        rows: Rows,
        y: Points,
        sigma: float,
        width: Points | None,
    ) -> list[Shard]:
        """Rows stay apart, since that model may weight each in its own way."""
        return arranging.given_shards(rows)
