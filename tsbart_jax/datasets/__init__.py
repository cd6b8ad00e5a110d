"""Synthetic data with their truth: the paper's two simulations, and a cohort like its own."""

from tsbart_jax.datasets._common import Simulation
from tsbart_jax.datasets._simulations import make_simulation1, make_simulation2
from tsbart_jax.datasets._stillbirth import make_stillbirth_cohort

__all__ = ["Simulation", "make_simulation1", "make_simulation2", "make_stillbirth_cohort"]
