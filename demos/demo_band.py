# # Error bars and layers
#
# The monotone method smooths the data and then solves for the drift. The Bayesian method fits the
# drift to the samples through the equation, which is more accurate and gives a 95% band. Its smooth
# prior suits most drifts, and its blocky prior keeps jumps sharp.

import numpy as np
from matplotlib.figure import Figure

import fem_drift as fd
import paper
from common import error, save, say

METHODS = {
    "monotone": {},
    "smooth prior": {"method": "bayes"},
    "blocky prior": {"method": "bayes", "prior": "blocky"},
}
X = np.linspace(0, 1, 1001)

# The upper row is the paper's example (a) from 200 samples, and the lower its steps (e) from 10⁵.

figure = Figure(figsize=(10, 5.6), layout="constrained")
grid = figure.subplots(2, 3, sharex=True, sharey="row")
for row, (name, count) in zip(grid, [("a", 200), ("e", 10**5)]):
    truth = paper.DRIFTS[name]
    data = paper.samples(paper.profile(truth), count, noise=0.001)
    for axes, (title, options) in zip(row, METHODS.items()):
        result = fd.reconstruct(paper.problem(), data, **options)
        x, drift, *band = result.table().values()
        axes.plot(x, drift, label="recovered")
        if band:
            axes.fill_between(x, *band, alpha=0.25, linewidth=0, label="95% band")
        axes.plot(X, truth(X), "k--", linewidth=1, label="true")
        axes.set(title=f"{title}: error {error(x, drift, truth):.3f}", xlabel="x", ylabel="drift q")
        axes.label_outer()
        say(f"({name}) {axes.get_title()}")
grid[0, 1].legend(frameon=False)
save(figure, "band.png")
