"""Time grids, and the Brownian paths on them."""
