"""Stochastic variational integrators and Monte Carlo ensembles."""

from pulsons.particles._results.velocity import velocity
from pulsons.particles._simulate import simulate

__all__ = ["simulate", "velocity"]
