"""A bootstrap particle filter: track a hidden viscous run from noisy values of u at a few points."""

import matplotlib.pyplot as plt
import numpy as np

from pulsons import Model, spde

model = Model(kernel="helmholtz", length=40, u0="0.5*sech((x - 10)/2)", viscosity=0.03, xi=["matern(4, 0.6)"])
MEMBERS, CYCLES, STEPS, DT, POINTS, NOISE = 100, 40, 5, 0.04, 512, 0.02
OBSERVED = slice(0, POINTS, 32)
random = np.random.default_rng(1)


def forecast(u):
    """Move each row of u on by one cycle, under fresh noise."""
    increments = random.normal(0, np.sqrt(DT), (len(u), STEPS, model.processes))
    settings = {"dt": DT, "samples": len(u), "times": [], "check_resolution": False}
    return spde.solve(model, STEPS * DT, starts=u, increments=increments, **settings).u.values[:, -1]


def resample(u, observation):
    """Draw members in proportion to their likelihood, systematically."""
    log_weights = -0.5 * (((u[:, OBSERVED] - observation) / NOISE) ** 2).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max())
    return u[np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(len(u)) + random.random()) / len(u))]


def error_and_spread(u, truth):
    return np.sqrt(np.mean((u.mean(axis=0) - truth) ** 2)), np.sqrt(u.var(axis=0).mean())


truth = spde.solve(model, DT, points=POINTS, times=[0]).u.values[:, 0]
filtered = free = truth.repeat(MEMBERS, axis=0)
history = []
for _ in range(CYCLES):
    truth, filtered, free = forecast(truth), forecast(filtered), forecast(free)
    observation = random.normal(truth[0, OBSERVED], NOISE)
    filtered = resample(filtered, observation)
    history.append([error_and_spread(each, truth) for each in (filtered, free)])

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
time = STEPS * DT * np.arange(1, CYCLES + 1)
for (error, spread), name, colour in zip(np.transpose(history, (1, 2, 0)), ("filter", "no data"), ("C0", "C1")):
    ax.plot(time, error, color=colour, label=f"{name}: error of the mean")
    ax.plot(time, spread, "--", color=colour, label=f"{name}: spread")
    print(f"{name}: mean error {error.mean():.4f}")
ax.set(xlabel="time t", ylabel="root mean square over x")
ax.legend()
figure.savefig("filter.png")
