"""What the three solvers share. Internal: the public names are those of `pulsons` itself."""
