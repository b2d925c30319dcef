"""From settings to finished paths: starts, batches, ensembles, and the choice of steps and paths."""
