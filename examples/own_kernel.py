"""A kernel and a potential of one's own, through all three solvers."""

import pulsons

pulsons.register_kernel("bell", "sech(x/alpha)^2")
pulsons.register_potential("ripple", "beta*p*cos(2*pi*q/20)", repeat="sum")  # transport noise, xi = beta cos(2 pi x/20)

one = pulsons.Model(kernel="bell", q=[3], p=[1], q_std=0.5, p_std=0.1, noise=["ripple"], parameters={"beta": 0.5})
print("particles and Fokker-Planck agree:", bool(pulsons.compare(one, t_end=3).agree))

two = pulsons.Model(kernel="bell", length=20, q=[3, 8], p=[2, 1], noise=["ripple"], parameters={"beta": 0.5})
print("particles and the grid agree:", bool(pulsons.compare(two, t_end=6).agree))
