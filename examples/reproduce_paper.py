"""Regenerate the paper's error table, compression plots, and classification and clustering tables.

python examples/reproduce_paper.py [FOLDER] [--parts ...] [--out paper] [--quick]

FOLDER holds .npz files with an array X. Those with labels y are sets of samples along axis 0,
whose first n_train, if given, are the training set. Files named mnist, cifar10, letters and
pendigits are set beside the paper's figures. With no folder, scikit-learn's digits stand in.

The paper is M. Molavi, M. Rezghi and T. Saeedi, "Multidimensional Data Analysis Based on Block
Convolutional Tensor Decomposition".
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _experiments import PRODUCTS, Labelled, accuracy_by_rank, best, grid_for, nmi_grid, steps
from _paper import ACCURACY, ERRORS, NMI

import tubal


def header(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def labelled_sets():
    """Each set in turn, so that only one is in memory."""
    if not options.folder:
        yield Labelled.load()
    for path in options.files:
        with np.load(path) as file:
            if "y" in file:
                yield Labelled.load(path)


def errors():
    """Uniform data with the tube on the last axis. The paper's k is one off the rank it kept."""
    columns = [f"{p}: {what}" for p in PRODUCTS.values() for what in ("paper", "ours", "ms")]
    header("Approximation error", "data", "k", "rank", *columns)
    for name, (shape, offset, printed) in ERRORS.items():
        a = np.random.default_rng(0).random(shape)
        for k, figures in list(printed.items())[: 1 if options.quick else None]:
            cells = []
            for basis, figure in zip(PRODUCTS, figures, strict=True):
                start = time.perf_counter()
                d = tubal.svd(a, k + offset, transform=basis, axes=(0, 1))
                elapsed = time.perf_counter() - start
                cells += [f"{figure:.2f}", f"{d.error:.2f}", f"{1e3 * elapsed:.0f}"]
            row(name, k, k + offset, *cells)


def compression():
    """Samples are the columns, as in the paper. A volume keeps its own layout."""
    options.out.mkdir(parents=True, exist_ok=True)

    def plot(name, a, axes):
        print(f"\n### Compression of {name}\n", flush=True)
        script, picture = Path(__file__).with_name("compression_curves.py"), f"{name}.png"
        with tempfile.TemporaryDirectory() as folder:
            np.save(source := Path(folder, "data.npy"), a)
            arguments = [source, "--axes", *map(str, axes), "--out", options.out / picture]
            subprocess.run([sys.executable, script, *arguments], check=True)

    for data in labelled_sets():
        if is_compared(data, ACCURACY):
            plot(data.name, data.X[:COMPRESSED_SAMPLES], (1, 0))
    for path in options.files:
        with np.load(path) as file:
            if "y" not in file:
                plot(path.stem, file["X"], (0, -1))


def is_compared(data, figures):
    """A set that the paper used goes only through the experiments that it went through there."""
    return data.name in figures or data.name not in ACCURACY | NMI


def classification():
    """At the paper's k where it gives one. Otherwise, as it does, the best k on the test set."""
    columns = ["k", "accuracy", "time, s", "paper: accuracy", "paper: time, s"]
    header("Classification", "data", "product", *columns)
    for data in (data for data in labelled_sets() if is_compared(data, ACCURACY)):
        for basis, product in PRODUCTS.items():
            k, *printed = ACCURACY.get(data.name, {}).get(basis, (None, "", ""))
            ranks = [k] if k else steps(min(data.X.shape[1], len(data.X) // 2), options.steps + 3)
            accuracy, seconds, model = best(accuracy_by_rank(data, basis, ranks))
            row(data.name, product, model.rank, f"{accuracy:.4f}", f"{seconds:.2f}", *printed)


def clustering():
    """The best NMI over a grid, and the NMI at the rank and cutoff that the paper found best."""
    columns = ["best rank, cutoff", "NMI", "time, s", "paper's rank, cutoff", "our NMI there"]
    header("Clustering", "data", "product", *columns, "paper: NMI")
    for data in (data for data in labelled_sets() if is_compared(data, NMI)):
        for basis, product in PRODUCTS.items():
            runs = nmi_grid(data, basis, *grid_for(data, basis, options.steps))
            nmi, seconds, model = best(runs.values())
            theirs = ["", "", ""]
            if data.name in NMI:
                rank, cutoff, printed = NMI[data.name][basis]
                (run,) = nmi_grid(data, basis, [rank], [cutoff]).values()
                theirs = [f"{rank}, {cutoff}", f"{run.score:.3f}", f"{printed:.3f}"]
            ours = f"{model.rank}, {model.cutoff}", f"{nmi:.3f}", f"{seconds:.2f}"
            row(data.name, product, *ours, *theirs)


COMPRESSED_SAMPLES = 5000
PARTS = {part.__name__: part for part in (errors, compression, classification, clustering)}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", nargs="?", type=Path, help="of .npz files")
parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
parser.add_argument("--out", type=Path, default="paper", help="the folder for the plots")
parser.add_argument("--quick", action="store_true", help="fewer ranks and cutoffs")
options = parser.parse_args()
options.steps = 2 if options.quick else 4
options.files = sorted(options.folder.glob("*.npz")) if options.folder else []
if options.folder and not options.files:
    parser.error(f"there is no .npz file in {options.folder}")

for part in options.parts:
    PARTS[part]()
