"""A user's program against every name, argument, key and flag that de61395 released.

It must run in every later release. Add to it, and never change what is here. The numbers are those that de61395 gave.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import sympy
from matplotlib.figure import Figure

import pulsons
from pulsons import Model, fokker_planck, particles, plots, spde

warnings.simplefilter("ignore", pulsons.AccuracyWarning)

# Models
pulsons.register_kernel(name="bell", expression="sech(x/alpha)^2")
pulsons.register_potential(name="ripple", expression="beta*p*cos(q)", repeat="sum")
pulsons.register_field(name="wave", family=lambda length, height=0.1: [f"{height}*sin(2*pi*x/{length})"])
pair = Model(kernel="gaussian", alpha=1.0, q=[0, 4], p=[4, 1], noise=["beta*p2"], parameters={"beta": 2.5})
hump = Model(length=20, u0="sech((x - 10)/2)", xi=["wave(0.2)", "fourier(modes=1, amplitude=0.1, decay=1)"])
table = Model(length=4, m0=[1, 2, 1, 0.5], x=[0, 1, 2, 3], xi=["constant(amplitude=0.1)", "bumps(2, 0.1, width=1)"])
spread = pair.replace(kernel="bell", noise="ripple", q_std=0.1, p_std=[0.1, 0.1])
assert pair.is_additive and pair.is_translation_invariant and not spread.is_additive
assert (pair.processes, hump.processes, table.processes) == (1, 3, 3)
assert isinstance(pair.hamiltonian, sympy.Expr) and [str(h) for h in pair.potentials] == ["beta*p2"]
assert pair.q.tolist() == [0, 4] and (2 * pair.p).tolist() == [8, 2] and json.dumps(pair.parameters) == '{"beta": 2.5}'
assert Model(**pair.to_dict()).to_dict() == pair.to_dict() and hump.sampled(count=40).q.shape == (40,)
assert np.allclose(Model(hamiltonian="kubo").ito_drift(q=[1], p=[2]), [[1.5], [-2]])
assert Model(hamiltonian="vortices").q.shape == (2,)
for name in ("second", "independent", "uniform", "screened", "force", "gap-force", "landmark"):
    assert pair.replace(noise=name, parameters={"gamma": 4, "sigma": 1}).processes

# Brownian paths, and each named integrator's numbers
increments = pulsons.brownian_increments(t_end=2, dt=0.02, paths=3, processes=1, seed=7)
assert np.allclose(
    increments.sum(axis=(1, 2)), [3.304410821644946, 1.4018779015479468, -0.3364668010326649], rtol=0, atol=1e-12
)
GAPS = {"svi": 4.002725742255351, "midpoint": 4.00010437757759, "stormer-verlet": 3.978383067195882}
for name, gap in GAPS.items():
    drawn = particles.simulate(model=pair, t_end=2, integrator=name, dt=0.02, paths=3, seed=7)
    given = particles.simulate(pair, 2, integrator=name, increments=increments, starts=([[0, 4]] * 3, [[4, 1]] * 3))
    assert np.allclose([drawn.mean_gap, given.mean_gap], gap, rtol=0, atol=1e-9), name

# Runs
with pulsons.show_progress():
    ensemble = particles.simulate(
        pair, 2, checkpoint="parts", integrator="auto", dt=0.02, paths=200, seed=1, antithetic=True, times=[0, 1],
        samples=[0, 5], leap=False, check_step=True, allow_divergent=False, threads=1,
    )  # fmt: skip
many = particles.simulate(hump, 0.2, count=50, paths=2, save_every=0.1, samples=1)
density = fokker_planck.solve(
    model=pair, t_end=2, tolerance=1e-2, times=[1], first_passage=True, backward=True, modes=3, domain=[-40, 40],
    max_unknowns=50_000,
)  # fmt: skip
field = spde.solve(
    model=hump, t_end=0.4, checkpoint="parts", points=128, dt=0.02, paths=2, seed=1, save_every=0.2, samples=2,
    check_resolution=True, tolerance=0.05, peak_threshold=0.05, frozen=False, threads=1,
)  # fmt: skip
same = spde.solve(hump, 0.4, points=128, increments=pulsons.brownian_increments(0.4, 0.02, processes=3, seed=1))
assert np.allclose(same.u[0, -1], field.u[0, -1], rtol=0, atol=1e-12)
on_line = pulsons.compare(model=pair, t_end=2, particles={"paths": 2000}, fokker_planck={"tolerance": 1e-3})
on_circle = pulsons.compare(hump, 0.4, spde={"points": 256}, particles={"count": 400})
assert on_line.agree and on_circle.agree
swept = pulsons.sweep(
    solver="particles",
    model=pair,
    t_end=1,
    over={"parameters.beta": [1, 2]},
    per_path=False,
    checkpoint="parts",
    paths=20,
)
scenario = pulsons.Scenario(source="overtaking", changes={"t_end": 1, "particles.paths": 10})
assert (scenario.name, scenario.t_end, scenario.model.parameters) == ("overtaking", 1, {"beta": 2.5})
assert scenario.run(solver="particles", checkpoint="parts").paths == 10

# Results
SHARED = """p_crossed p_met mean_first_crossing mean_gap mean_q mean_p var_q var_p mean_q_t mean_p_t gap_density
    crossing_time_density """
VARIABLES = [
    (ensemble, SHARED + """p_crossed_se p_crossed_step_change paths stopped_paths running_t mean_hamiltonian_t
        mean_momentum_t final_q final_p status stop_time crossed first_crossing first_pair
        sample_q sample_p sample_running"""),
    (density, SHARED + """p_crossed_error mass negative_mass unknowns gap_cdf p1_density p1_cdf met_by density gap_width
        p1_width crossing_map q1_density q2_density q1_cdf q2_cdf"""),
    (field, """paths stopped_paths mean_u var_u mean_m var_m p_broken resolution_difference momentum energy least_slope
        peak_count breaking_time mean_momentum mean_energy mean_energy_se mean_peak_count u m peak_q peak_p"""),
    (on_line, "agree check particles fokker_planck difference allowed passed"),
    (on_circle, "agree relative_l2_error largest_error allowed u u_particles track_q"),
]  # fmt: skip
for result, names in VARIABLES:
    assert [name for name in names.split() if name not in result.variables] == []
    assert {"format_version", "kind", "scenario", "versions", "warnings", "summary"} <= set(result.attrs)
    pulsons.save(result=result, path="result.nc", force=True)
    assert pulsons.summary(result=pulsons.load(path="result.nc")) == pulsons.summary(result)
    pulsons.export_csv(result=result, path="result.csv", force=True)
    assert plots.overview(result=result).axes
assert particles.velocity(result=many, x=[9, 10]).dims == ("sample", "sample_time", "x")
assert fokker_planck.full_density(result=density, q1=[7], q2=[8], p1=[2], p2=None, time=2).shape == (1,)
fokker_planck.write_xdmf(result=density, path="density.xdmf", force=True)
plots.animation(result=field, path="field.gif")
NAMED = {plots.density: (density, "gap"), plots.sample_paths: (ensemble, "p"), plots.mean_path: (ensemble, "q")}
for draw, (result, name) in (NAMED | {plots.sweep_curve: (swept, "p_crossed")}).items():
    assert draw(result=result, name=name, ax=Figure().subplots()).has_data()
for draw in (plots.joint_density, plots.crossing_map):
    assert draw(result=density, ax=Figure().subplots()).has_data()
for draw in (plots.space_time, plots.waterfall, plots.ensemble_band):
    assert draw(result=field, ax=Figure().subplots()).has_data()
assert issubclass(pulsons.UnsupportedError, pulsons.InputError)
assert all(issubclass(each, pulsons.PulsonsError) for each in (pulsons.InputError, pulsons.SolverError))


# The command line
def command(words: str) -> str:
    done = subprocess.run([sys.executable, "-m", "pulsons", *words.split()], capture_output=True, text=True, check=True)
    return done.stdout


Path("start.csv").write_text("q,p\n5,2\n12,1\n")
Path("own.toml").write_text('t_end = 0.1\n[model]\nlength = 40\nstart_file = "start.csv"\n[spde]\npoints = 512\n')
assert json.loads(command("spde own.toml --set spde.paths=1 --out out --force --json --animate"))["paths"] == 1
command("plot out/spde.nc --out again --animate")
assert {each.name for each in Path("out").iterdir()} >= {"spde.nc", "spde.csv", "spde.png", "spde.gif"}
SCENARIOS = """collision crossing-sweep kubo landmarks overtaking overtaking-peakons peak-count peakon-train
    screened single vortices"""
assert set(SCENARIOS.split()) <= set(command("list").split())
COMMANDS = {"particles", "fokker-planck", "spde", "compare", "paper", "validate", "plot", "list", "show"}
assert COMMANDS.issubset(command("--help").split())
print("all is there")
