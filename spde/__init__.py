"""The Camassa-Holm equation with transport noise, on a periodic grid."""

from pulsons.spde._solve import solve

__all__ = ["solve"]
