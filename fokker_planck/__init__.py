"""The Fokker-Planck equation of one or two pulsons, by discontinuous finite elements on DOLFINx."""

from pulsons.fokker_planck._full_density import full_density
from pulsons.fokker_planck._paraview import write_xdmf
from pulsons.fokker_planck._solve import solve

__all__ = ["full_density", "solve", "write_xdmf"]
