# # Ice velocity from a borehole
#
# Snow buries an ice cap's surface and carries its cold downwards, which bends the temperature
# profile. In the steady state D T″ = w T′, so the bend shows the downward velocity w. The units
# here are metres, years and degrees Celsius; any consistent set gives the same digits.

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.special import erf

import fem_drift as fd
from common import along_line, error, save, say

THICKNESS, DIFFUSIVITY, ACCUMULATION = 400.0, 35.0, 0.3  # m, m²/yr, m/yr


def velocity(depth: np.ndarray) -> np.ndarray:
    return ACCUMULATION * (1 - depth / THICKNESS)


# For a velocity that falls linearly to zero at the bed, the profile is an error function. We read
# it every 10 m with a thermistor good to 3 mK.

depth = np.arange(0, THICKNESS + 1, 10)
shape = erf((THICKNESS - depth) * np.sqrt(ACCUMULATION / (2 * DIFFUSIVITY * THICKNESS)))
noise = 0.003 * np.random.default_rng(0).standard_normal(len(depth))
samples = fd.Samples(depth, (-17 - 8 * shape / shape[0] + noise).round(3))

# Neither end's temperature is known beforehand, so both are fitted.

domain = mesh.create_interval(MPI.COMM_WORLD, 100, [0, THICKNESS])
problem = fd.Problem(
    fem.functionspace(domain, ("Lagrange", 2)),
    diffusivity=DIFFUSIVITY,
    boundary=[fd.Value("fit", on="left"), fd.Value("fit", on="right")],
    final_time=np.inf,
)

# With so few samples the Bayesian method is the better choice, and it gives a band.

for method in ("monotone", "bayes"):
    result = fd.reconstruct(problem, samples, method=method)
    miss = error(*along_line(result.drift), velocity)
    say(f"{method}: error {miss:.3f}, noise {result.noise:.4f} K")
lower, upper = (along_line(edge)[1][0] for edge in (result.lower, result.upper))
say(f"at the surface {lower:.2f} to {upper:.2f} m/yr; the truth is {ACCUMULATION}")

figure = fd.plot(result, truth=lambda x: velocity(x[0]))
for axes, name in zip(figure.axes, ("velocity (m/yr)", "temperature (°C)", "data − fit (K)")):
    axes.set(xlabel="depth (m)", ylabel=name)
save(figure, "borehole.png")
