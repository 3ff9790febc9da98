# # A flood from temperatures in a streambed
#
# The stream's daily warming reaches deeper into the bed when water sinks, and less deep when it
# rises. So a few sensors show the Darcy flux q(t). The units are metres, days and degrees Celsius.

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_drift as fd
import streambed
from common import save, say


def flood(t: np.ndarray) -> np.ndarray:
    return -0.1 + 0.6 * np.exp(-(((t - 4) / 1.2) ** 2))


# Four sensors are read every half hour, with 20 mK of noise, and each is off by up to 80 mK. The
# top one fails for half a day.

depths, times = np.array([0, 0.05, 0.12, 0.25]), np.arange(10 * 48 + 1) / 48
table = streambed.readings(flood, depths, times)
table += [0.04, -0.06, 0.08, -0.05]
table += 0.02 * np.random.default_rng(0).standard_normal(table.shape)
table[(times > 7) & (times < 7.5), 0] = np.nan
t, x = np.meshgrid(times, depths, indexing="ij")
read = np.isfinite(table)
samples = fd.Samples(x[read], table[read], times=t[read])

# The outer sensors give the boundary values, and the first readings the start. With D = k/C_w and
# θ = C/C_w, the drift is the Darcy flux. The conductivity k is 1.5 W/m/K. First we know that, and
# then we only guess it and let the readings correct us. The sensors' offsets are fitted too.

domain = mesh.create_interval(MPI.COMM_WORLD, 50, [0, depths[-1]])
V, k = fem.functionspace(domain, ("Lagrange", 2)), fem.Constant(domain, 1.0)
for conductivity, unknowns in (1.5, {}), (k, {"k": fd.Unknown(k, 0.5, positive=True)}):
    problem = fd.Problem(
        V,
        diffusivity=conductivity * 86400 / 4.18e6,
        capacity=2.9e6 / 4.18e6,
        initial="data",
        boundary=[fd.Value("data", on="left"), fd.Value("data", on="right")],
        unknowns=unknowns,
        sensor_errors=fd.SensorErrors(offset=0.1),
    )
    result = fd.reconstruct(problem, samples, varies="t")
    found = result.table()
    exact = flood(found["t"])
    miss = np.linalg.norm(found["drift"] - exact) / np.linalg.norm(exact)
    cover = np.mean((found["lower"] <= exact) & (exact <= found["upper"]))
    say(f"k {'fitted' if unknowns else 'known'}: error {miss:.3f}, the band covers {cover:.0%}")
say(
    "conductivity {value:.3f} W/m/K, from {lower:.3f} to {upper:.3f}".format(**result.unknowns["k"])
)
for sensor in result.sensor_errors:
    say(f"at {sensor['position']} m the offset is {sensor['offset']['value']:+.3f} K")

figure = fd.plot(result, truth=lambda t: flood(t[0]))
for axes, name in zip(figure.axes, ("flux (m/day)", "temperature (°C)", "data − fit (K)")):
    axes.set(xlabel="day", ylabel=name)
save(figure, "streambed.png")
