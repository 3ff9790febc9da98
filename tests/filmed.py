"""Films of plane waves in a linear flow, which stay plane waves and so have a closed form."""

import numpy as np
from scipy.linalg import expm

import fem_drift as fd
from support import SELF

D, STREAM = 0.05, np.array([0.8, -0.5, 0.3])
KNOWN = f'[equation]\ndiffusivity = {D}\ninitial = "data"\n[boundary]\nall = {{ value = "data" }}\n'
OPEN = (
    KNOWN.replace(str(D), '"D"') + "[unknowns]\nD = { value = 0.1, sigma = 0.1, positive = true }\n"
)


def waves(points, times, gradient=None, stream=None, noise=0.02, seed=0, wavenumber=0.4):
    """Return the means over unit pixels as (time, ...), in the flow gradient @ x + stream."""
    random, dimension = np.random.default_rng(seed), points.shape[-1]
    k, phases = random.normal(0, wavenumber, (dimension, 60)), random.uniform(0, 2 * np.pi, 60)
    flow = np.zeros((dimension + 1,) * 2)
    flow[:-1, :-1] = 0 if gradient is None else gradient
    flow[:-1, -1] = (STREAM[:dimension] * (gradient is None)) if stream is None else stream
    frames = []
    for t in times:
        back, between = expm(-t * flow)[:-1], t * (np.arange(20) + 0.5) / 20
        squares = np.mean([np.sum((expm(-s * flow)[:-1, :-1].T @ k) ** 2, 0) for s in between], 0)
        sizes = np.exp(-D * t * squares) * np.sinc(back[:, :-1].T @ k / (2 * np.pi)).prod(axis=0)
        frames.append(np.cos((points @ back[:, :-1].T + back[:, -1]) @ k + phases) @ sizes / 5)
    return np.array(frames) + noise * random.standard_normal((len(times), *points.shape[:-1]))


def centres(*shape):
    return np.moveaxis(np.indices(shape), 0, -1) + 0.5


def stated(folder, film, text=OPEN, **keywords):
    corner = list(film.values.shape[1:])
    (folder / "film.toml").write_text(f"[domain]\nbox = {[[0] * len(corner), corner]}\n{text}")
    return fd.read_problem(folder / "film.toml", film=film, comm=SELF, **keywords)
