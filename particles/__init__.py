"""Stochastic variational integrators and Monte Carlo ensembles."""

from pulsons.particles._results.flow import carry, velocity
from pulsons.particles._simulate import simulate

__all__ = ["carry", "simulate", "velocity"]
