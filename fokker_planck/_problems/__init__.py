"""What is solved for: the density, first passage, the backward map and the modes."""
