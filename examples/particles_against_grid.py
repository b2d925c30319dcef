"""Two peakons under transport noise: the grid solver and the particles on one Brownian path."""

import pulsons

model = pulsons.Model(kernel="peakon", length=40, q=[5, 12], p=[2, 1], xi=["fourier(modes=2, amplitude=0.2)"])
result = pulsons.compare(model, t_end=12, spde={"points": 2048, "seed": 1})

print(f"relative L2 error: {float(result.relative_l2_error):.1e}")
print("agree:", bool(result.agree))
pulsons.plots.overview(result).savefig("collision.png")
