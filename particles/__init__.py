"""Stochastic variational integrators and Monte Carlo ensembles."""

from pulsons.particles._simulate import simulate
from pulsons.particles._velocity import velocity

__all__ = ["simulate", "velocity"]
