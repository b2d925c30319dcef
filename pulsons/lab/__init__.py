"""Scenarios, sweeps, comparisons, studies, plots and the command line, built on the three solvers."""
