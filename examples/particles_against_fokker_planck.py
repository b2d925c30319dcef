"""The paper's collision, sampled and solved for, in one picture."""

import matplotlib.pyplot as plt

import pulsons

model = pulsons.Model(kernel="gaussian", q=[0, 10], p=[4, 1], noise=["2.5*p2"])
result = pulsons.compare(model, t_end=30, particles={"paths": 20_000}, fokker_planck={"tolerance": 3e-4})

print(result[["particles", "fokker_planck", "allowed"]].to_dataframe())
print("agree:", bool(result.agree))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
pulsons.plots.density(result, "gap", ax=left)
pulsons.plots.density(result, "crossing_time", ax=right)
figure.savefig("densities.png")
