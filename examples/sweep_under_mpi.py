"""Run with `mpiexec -n 2 python sweep_under_mpi.py`. Every rank runs this script, and the ranks share the points."""

from mpi4py import MPI

import pulsons

model = pulsons.Model(kernel="gaussian", q=[0, 10], p=[4, 1], noise=["beta*p2"], parameters={"beta": 1})
over = {"model.p1": [2, 4], "parameters.beta": [1.5, 2.5, 3.5, 4.5]}
result = pulsons.sweep("particles", model, 100, over, paths=5000, checkpoint="crossings-parts")

pulsons.export_csv(result, "crossings.csv", force=True)  # every rank calls this, and rank 0 writes
if MPI.COMM_WORLD.rank == 0:
    print(result.p_crossed.to_pandas())
