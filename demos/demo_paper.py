# # The paper's figures
#
# Cen, Zhang and Zhang (arXiv:2510.10940) recover six drifts q from one profile u(·, T) of
#
#     u_t − u_xx + q u_x + 5u = 10 + 10x.
#
# This demo redraws each of their figures. `paper.py` holds the problem and the drifts.

import numpy as np
from matplotlib.figure import Figure

import fem_drift as fd
import paper
from common import along_line, error, save, say

X = np.linspace(0, 1, 1001)

# ## Examples (a) to (d): the iterates fall onto the truth
#
# The data are free of noise. The first iterate q₀ leaves out u_t, which puts it above the true
# drift, and each application of the operator K lowers it. A callback collects the iterates, and
# `accelerate=False` keeps to the paper's plain iteration.

figure = Figure(figsize=(9, 6.5), layout="constrained")
for axes, name in zip(figure.subplots(2, 2).flat, "abcd"):
    truth, final_time = paper.DRIFTS[name], paper.FINAL_TIMES[name]
    data = paper.samples(paper.profile(truth, final_time), 1001)
    iterates = {}
    result = fd.reconstruct(
        paper.problem(final_time), data, accelerate=False, callback=iterates.__setitem__
    )
    for k, style in enumerate([":", "-.", "-"]):
        axes.plot(*along_line(iterates[k]), style, label=f"$q_{k}$")
    axes.plot(X, truth(X), "k--", linewidth=1, label="true")
    axes.set(title=f"Example ({name})", xlabel="x", ylabel="drift q")
    miss = error(*along_line(result.drift), truth)
    say(f"({name}) clean: error {miss:.1e} after {len(result.history)} iterations")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
save(figure, "paper_iterates.png")

# ## Examples (e) and (f): ten million noisy samples
#
# K takes two derivatives of the data. The mollifier makes that possible, and chooses its λ from the
# samples. Without it the noise is divided by h², and nothing of the drift is left. Those runs use
# the paper's 20 cells and 80 backward Euler steps.

mollified, raw = (Figure(figsize=(9, 6.5), layout="constrained") for _ in range(2))
for name, upper, lower in zip("ef", mollified.subplots(2, 2), raw.subplots(2, 2)):
    truth = paper.DRIFTS[name]
    exact = paper.profile(truth)
    for noise, with_axes, without_axes in zip((0.01, 0.03), upper, lower):
        data = paper.samples(exact, 10**7, noise)
        smooth = fd.reconstruct(paper.problem(), data)
        coarse = paper.problem(cells=20, degree=1)
        rough = fd.reconstruct(coarse, data, smoothing="none", scheme="euler", steps=80)
        for axes, result in (with_axes, smooth), (without_axes, rough):
            axes.plot(*along_line(result.drift), label="recovered")
            axes.plot(X, truth(X), "k--", linewidth=1, label="true")
            axes.set(title=f"Example ({name}), {noise:.0%} noise", xlabel="x", ylabel="drift q")
        good, bad = (error(*along_line(result.drift), truth) for result in (smooth, rough))
        say(f"({name}) {noise:.0%} noise: error {good:.3f} mollified, {bad:.0f} without")
for figure, name in (mollified, "paper_mollified.png"), (raw, "paper_unmollified.png"):
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    save(figure, name)
