"""Plot the accuracy and time of the paper's classifier against its rank k, for both products.

python examples/classification.py [labelled.npz] [--ranks 1 2 4 8] [--out classification.png]

The file holds samples X, labels y and optionally n_train. By default: scikit-learn's digits.
"""

import argparse

import matplotlib.pyplot as plt
from _experiments import PRODUCTS, Labelled, accuracy_by_rank, best, steps
from matplotlib.ticker import MaxNLocator

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help=".npz file with X, y and optionally n_train")
parser.add_argument("--ranks", type=int, nargs="+", help="by default up to 8, from 1 to all")
parser.add_argument("--shape", type=int, nargs="+", help="of one sample, if the file's are flat")
parser.add_argument("--out", default="classification.png")
options = parser.parse_args()

data = Labelled.load(options.data, options.shape)
ranks = sorted(options.ranks or steps(min(data.X.shape[1], len(data.split()[0])), 8))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for (basis, product), style in zip(PRODUCTS.items(), ["o-", "s--"], strict=True):
    runs = accuracy_by_rank(data, basis, ranks)
    left.plot(ranks, [run.score for run in runs], style, label=f"{product}-product")
    right.plot(ranks, [run.seconds for run in runs], style)
    top = best(runs)
    print(f"{basis}: accuracy {top.score:.4f} at k = {top.model.rank}, in {top.seconds:.2f} s")

left.set(xlabel="rank k", ylabel="accuracy on the test set")
right.set(xlabel="rank k", ylabel="seconds to fit and predict", ylim=(0, 1.1 * right.get_ylim()[1]))
for ax in (left, right):
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
left.legend()
figure.suptitle(data.name, parse_math=False)
figure.savefig(options.out, dpi=90)
print(f"saved to {options.out}")
