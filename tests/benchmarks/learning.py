"""Measure the estimators beside raw pixels and ordinary PCA, in one run.

    nox -s bench -- learning --data FOLDER [--parts ...] [--sets ...]

FOLDER holds mnist.npz, cifar10.npz, coil20.npz, yale.npz, pie10.npz, pendigits.npz and letters.npz,
each with X, y and, for a standard split, n_train. The tables are printed as Markdown.
"""

import argparse
import sys
import tracemalloc
from functools import cache
from itertools import product
from pathlib import Path

import dask.array as da
import numpy as np
from _timing import Table, best_times
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA, IncrementalPCA
from sklearn.model_selection import GridSearchCV, StratifiedShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tubal.learn import TubalClassifier, TubalKMeans, TubalPCA

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from _experiments import (
    PRODUCTS,
    Labelled,
    best,
    classify,
    cluster,
    grid_for,
    kmeans_options,
    nmi_grid,
)
from _paper import ACCURACY, NMI

# The ranks and cutoffs to choose from, and on how many of the training samples.
CLASSIFIED = {
    "mnist": ([6, 8, 10], [8, 12, 16], None),
    "cifar10": ([2, 4, 8], [3, 5, 9], 12000),
    "coil20": ([2, 4, 8, 16], [3, 5, 9, 17], None),
    "yale": ([2, 4, 8, 16], [3, 5, 9, 17], None),
    "pie10": ([2, 4, 8, 16], [3, 5, 9, 17], None),
}
CLUSTERED = ["mnist", "pendigits", "letters"]


@cache
def load(name):
    data = Labelled.load(options.data / f"{name}.npz")
    return data._replace(X=data.X.astype(np.float32))


def flat(X):
    return X.reshape(len(X), -1)


def flat_split(name):
    X_train, X_test, y_train, y_test = load(name).split()
    return flat(X_train), flat(X_test), y_train, y_test


@cache
def chosen(name):
    """The ⋆c classifier that does best on held-out training samples, never on the test set."""
    ranks, cutoffs, most = CLASSIFIED[name]
    X, _, y, _ = load(name).split()
    cv = 3 if len(X) < 5000 else StratifiedShuffleSplit(1, test_size=1 / 6, random_state=0)
    search = GridSearchCV(TubalClassifier(), {"rank": ranks, "cutoff": cutoffs}, cv=cv, refit=False)
    return TubalClassifier(**search.fit(X[:most], y[:most]).best_params_)


@cache
def tubal_run(name):
    return classify(chosen(name), load(name).split())


@cache
def raw_run(name):
    return classify(KNeighborsClassifier(1), flat_split(name))


def as_fourier(model):
    """The same rank, and the cutoff that gives the nearest number of features from above."""
    return clone(model).set_params(basis="fourier", cutoff=model.cutoff // 2 + 1)


def cell(run, features, digits):
    return f"{run.score:.{digits}f} ({features}; {run.seconds:.2f} s)"


def mnist():
    ours, raw = tubal_run("mnist"), raw_run("mnist")
    model = ours.model
    table = Table("MNIST", ["method", "features", "accuracy", "fit and predict, s", "speed"])
    name = f"`TubalClassifier({model.rank}, cutoff={model.cutoff})`"
    for label, run, n in [(name, ours, model.n_components_), ("1-NN on raw pixels", raw, 784)]:
        speed = f"{raw.seconds / run.seconds:.1f}×"
        table.add(label, n, f"{run.score:.4f}", f"{run.seconds:.2f}", speed)


def sets():
    columns = ["set", "rank, cutoff", "⋆c", "t", "PCA", "raw", "paper: ⋆c, t"]
    table = Table("Every set: score (features; time)", columns)

    def add(name, measure, printed, ours, fourier, pca, raw):
        digits, n = 4 if measure == "accuracy" else 3, ours.model.n_components_
        table.add(
            f"{name}, {measure}",
            f"{ours.model.rank}, {ours.model.cutoff}",
            cell(ours, n, digits),
            cell(fourier, fourier.model.n_components_, digits),
            cell(pca, pca.model[0].n_components_, digits),
            cell(raw, load(name).X[0].size, digits),
            ", ".join(map(str, printed)),
        )

    for name in (name for name in CLASSIFIED if name in options.sets):
        ours, split = tubal_run(name), flat_split(name)
        pca = PCA(min(ours.model.n_components_, len(split[0])), random_state=0)
        fourier = classify(as_fourier(ours.model), load(name).split())
        pca = classify(make_pipeline(pca, KNeighborsClassifier(1)), split)
        printed = [accuracy for _, accuracy, _ in ACCURACY.get(name, {}).values()]
        add(name, "accuracy", printed, ours, fourier, pca, raw_run(name))

    for name in (name for name in CLUSTERED if name in options.sets):
        data = load(name)
        ours = best(nmi_grid(data, "cosine", *grid_for(data, "cosine")).values())
        kmeans = KMeans(**kmeans_options(data))
        pca = make_pipeline(PCA(ours.model.n_components_, random_state=0), kmeans)
        peers = (cluster(model, flat(data.X), data.y) for model in (pca, clone(kmeans)))
        fourier = cluster(as_fourier(ours.model), data.X, data.y)
        add(name, "NMI", [nmi for *_, nmi in NMI[name].values()], ours, fourier, *peers)


def letters():
    data = load("letters")
    shape, kmeans = data.X.shape[1:], kmeans_options(data)
    recipes = {
        "nothing": lambda **o: [TubalKMeans(**o, **kmeans)],
        "the 16 inputs": lambda **o: [StandardScaler(), TubalKMeans(**o, **kmeans)],
        "the tubal features": lambda **o: [TubalPCA(**o), StandardScaler(), KMeans(**kmeans)],
    }
    columns = ["standardised", *(f"{p}: NMI (rank, cutoff)" for p in PRODUCTS.values())]
    table = Table("Letters", columns)
    for name, recipe in recipes.items():
        cells = []
        for basis in PRODUCTS:
            scores = {}
            for rank, cutoff in product(*grid_for(data, basis)):
                steps = recipe(rank=rank, cutoff=cutoff, basis=basis, sample_shape=shape)
                scores[rank, cutoff] = cluster(make_pipeline(*steps), flat(data.X), data.y).score
            cells.append(f"{max(scores.values()):.3f} {max(scores, key=scores.get)}")
        table.add(name, *cells)
    whitened = [make_pipeline(PCA(n, whiten=True), KMeans(**kmeans)) for n in range(2, 17, 2)]
    top = best(cluster(model, flat(data.X), data.y) for model in whitened)
    print(f"\nWhitened PCA: {top.score:.3f}, with {top.model[0].n_components_} features.")


def streaming():
    """Fit MNIST's images once and ten times over, from chunks that are made as they are read."""
    X = load("mnist").X[:60000]

    def lazy(repeats):
        return da.concatenate([da.from_array(X, chunks=(5000, -1, -1), name=False)] * repeats) + 0

    def incremental():
        pca = IncrementalPCA(96)
        for batch in np.split(flat(X), 12):
            pca.partial_fit(batch)

    def ours(samples):
        return lambda: TubalPCA(8, cutoff=12).fit(samples)

    fits = {
        "`TubalPCA`, NumPy": (X, ours(X)),
        "`TubalPCA`, Dask": (X, ours(lazy(1))),
        "`TubalPCA`, Dask, ten times the samples": (lazy(10), ours(lazy(10))),
        "`PCA`": (X, lambda: PCA(96).fit(flat(X))),
        "`IncrementalPCA`": (X, incremental),
    }
    table = Table("Fitting 96 features", ["estimator", "input, MB", "time, s", "allocated, MB"])
    for name, (samples, fit) in fits.items():
        (seconds,) = best_times([fit], rounds=1)
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        table.add(name, f"{samples.nbytes / 1e6:.0f}", f"{seconds:.2f}", f"{peak / 1e6:.0f}")


PARTS = {part.__name__: part for part in (mnist, sets, letters, streaming)}

if __name__ == "__main__":
    names = sorted({*CLASSIFIED, *CLUSTERED})
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sets", nargs="+", choices=names, default=names, help="of the part sets")
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part]()
