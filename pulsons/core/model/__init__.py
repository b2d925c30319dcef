"""The model, and the kernels, noises and profiles that it is made of."""
