"""DOLFINx: the weak forms, their linear solvers, and stepping in time."""
