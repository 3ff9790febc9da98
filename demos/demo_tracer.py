# # Velocity and dispersivity from a breakthrough curve
#
# A tracer enters a 20 cm column at x = 0, and the effluent is sampled at the far end. The drift is
# the pore water's velocity v, and the dispersion is D + βv. The units are centimetres and hours.

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import erfc

import fem_drift as fd
from common import save, say

LENGTH, VELOCITY, DISPERSIVITY, DIFFUSION = 20.0, 2.5, 0.6, 0.04
DURATIONS = {"step": np.inf, "pulse": 3.0}


def step_response(t: np.ndarray) -> np.ndarray:
    """The effluent after a step at t = 0, by Ogata and Banks' closed form."""
    dispersion, t = DIFFUSION + DISPERSIVITY * VELOCITY, np.maximum(t, 1e-9)
    ahead, behind = (LENGTH + np.outer([-1, 1], VELOCITY * t)) / np.sqrt(4 * dispersion * t)
    return (erfc(ahead) + np.exp(VELOCITY * LENGTH / dispersion) * erfc(behind)) / 2


# The effluent's concentration is averaged over the flux. It has the inlet's value at x = 0, and
# feels nothing of the outlet, so the mesh goes on beyond the sensor. This is CXTFIT's model.

domain = mesh.create_interval(MPI.COMM_WORLD, 60, [0, 1.5 * LENGTH])
V = fem.functionspace(domain, ("Lagrange", 2))
t, beta = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
times, random = np.arange(1, 41) / 2, np.random.default_rng(1)
figure = Figure(figsize=(7, 3.8), layout="constrained")
axes = figure.subplots()

for name, duration in DURATIONS.items():
    effluent = step_response(times) - step_response(times - duration)
    effluent += 0.01 * random.standard_normal(len(times))
    inlet = ufl.conditional(t < duration, 1.0, 0.0) if name == "pulse" else 1
    problem = fd.Problem(
        V,
        diffusivity=DIFFUSION,
        dispersivity=beta,
        initial=0,
        boundary=[fd.Value(inlet, on="left")],
        time=t,
        unknowns={"beta": fd.Unknown(beta, 2.0, positive=True)},
    )
    samples = fd.Samples(np.full(len(times), LENGTH), effluent, times=times)
    result = fd.reconstruct(problem, samples, varies="none")
    interval = "{value:.3f} ({lower:.3f} to {upper:.3f})"
    velocity, dispersivity = map(interval.format_map, (result.mean_drift, result.unknowns["beta"]))
    say(f"{name}: velocity {velocity} cm/h, dispersivity {dispersivity} cm")

    dense = np.linspace(0, times[-1], 201)
    curve = result.predict(LENGTH, dense)
    (line,) = axes.plot(dense, curve["value"], label=f"{name}: fit, with its 95% band")
    axes.fill_between(
        dense, curve["lower"], curve["upper"], color=line.get_color(), alpha=0.3, lw=0
    )
    axes.plot(times, effluent, "o", color=line.get_color(), markersize=3)

axes.set(xlabel="time (h)", ylabel="effluent over inlet concentration")
axes.legend(frameon=False)
save(figure, "tracer.png")
