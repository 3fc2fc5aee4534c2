"""Plot how well k-means finds the classes (NMI) at each rank and cutoff, for both products.

python examples/clustering.py [labelled.npz] [--steps 5] [--limit 16] [--out clustering.png]

The file holds samples X and labels y. By default: scikit-learn's digits.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from _experiments import PRODUCTS, Labelled, best, grid_for, nmi_grid
from matplotlib.colors import Normalize

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help=".npz file with X and y")
parser.add_argument("--steps", type=int, default=5, help="the most ranks, and cutoffs, to try")
parser.add_argument("--limit", type=int, default=16, help="the largest rank and cutoff")
parser.add_argument("--shape", type=int, nargs="+", help="of one sample, if the file's are flat")
parser.add_argument("--out", default="clustering.png")
options = parser.parse_args()

data = Labelled.load(options.data, options.shape)
grids = {basis: grid_for(data, basis, options.steps, options.limit) for basis in PRODUCTS}
runs = {basis: nmi_grid(data, basis, *grid) for basis, grid in grids.items()}

scores = [run.score for grid in runs.values() for run in grid.values()]
shade = Normalize(min(scores), max(scores))
figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, (basis, (ranks, cutoffs)) in zip(axes, grids.items(), strict=True):
    table = np.array([[runs[basis][k, cutoff].score for cutoff in cutoffs] for k in ranks])
    image = ax.imshow(table, norm=shade, origin="lower", aspect="auto")
    for (i, j), score in np.ndenumerate(table):
        colour = "black" if shade(score) > 0.6 else "white"
        ax.text(j, i, f"{score:.2f}", ha="center", va="center", color=colour, size="small")
    ax.set_xticks(range(len(cutoffs)), cutoffs)
    ax.set_yticks(range(len(ranks)), ranks)
    ax.set(xlabel="cutoff", ylabel="rank", title=f"{PRODUCTS[basis]}-product")
    top = best(runs[basis].values())
    print(f"{basis}: NMI {top.score:.3f} at rank {top.model.rank}, cutoff {top.model.cutoff}")

figure.colorbar(image, ax=axes, label="NMI")
figure.suptitle(data.name, parse_math=False)
figure.savefig(options.out, dpi=90)
print(f"saved to {options.out}")
