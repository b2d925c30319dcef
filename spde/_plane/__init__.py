"""The Fourier scheme, which serves the plane and space, and strong viscosity on the line."""
