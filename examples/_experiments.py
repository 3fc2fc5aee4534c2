"""The paper's experiments on labelled data, for the examples and the learning benchmark.

A labelled set is a .npz file with samples X, labels y and, if its first samples are a standard
training set, their number n_train.
"""

import time
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import normalized_mutual_info_score
from sklearn.model_selection import train_test_split

from tubal.learn import TubalClassifier, TubalKMeans

PRODUCTS = {"cosine": "⋆c", "fourier": "t"}
STARTS = 3
"""Of every k-means."""


class Labelled(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    n_train: int | None = None

    @classmethod
    def load(cls, path=None, sample_shape=None):
        """The set in a file, or else scikit-learn's digits. Flat samples get ordinary PCA."""
        if path is None:
            digits = load_digits()
            return cls("digits", digits.images, digits.target)
        with np.load(path) as file:
            if not {"X", "y"} <= set(file):
                raise SystemExit(f"{path} needs samples X and labels y, but has {list(file)}")
            n_train = int(file["n_train"]) if "n_train" in file else None
            X = file["X"]
            if sample_shape:
                X = X.reshape(len(X), *sample_shape)
            return cls(Path(path).stem, X, file["y"], n_train)

    def split(self):
        """X_train, X_test, y_train, y_test: the standard split, or else 70% of each class."""
        if n := self.n_train:
            return self.X[:n], self.X[n:], self.y[:n], self.y[n:]
        return train_test_split(self.X, self.y, train_size=0.7, stratify=self.y, random_state=0)

    @property
    def n_classes(self):
        return len(np.unique(self.y))


class Run(NamedTuple):
    score: float
    seconds: float
    model: object


def classify(model, split):
    """The accuracy on the test set, and the time to fit and predict."""
    X_train, X_test, y_train, y_test = split
    times = []
    # A short run is timed as the best of a few, since one alone is mostly noise.
    while len(times) < 5 and sum(times) < 0.3:
        start = time.perf_counter()
        accuracy = model.fit(X_train, y_train).score(X_test, y_test)
        times.append(time.perf_counter() - start)
    return Run(accuracy, min(times), model)


def cluster(model, X, y):
    """The normalised mutual information (NMI) of clusters and labels, and the time to fit."""
    start = time.perf_counter()
    found = model.fit_predict(X)
    seconds = time.perf_counter() - start
    return Run(normalized_mutual_info_score(y, found), seconds, model)


def accuracy_by_rank(data, basis, ranks):
    """Algorithm 4 at each rank, with no cutoff."""
    split = data.split()
    return [classify(TubalClassifier(rank, basis=basis), split) for rank in ranks]


def kmeans_options(data):
    return {"n_clusters": data.n_classes, "n_init": STARTS, "random_state": 0}


def nmi_grid(data, basis, ranks, cutoffs):
    """A clustering for each (rank, cutoff)."""
    options = kmeans_options(data)
    return {
        (k, cutoff): cluster(
            TubalKMeans(rank=k, cutoff=cutoff, basis=basis, **options), data.X, data.y
        )
        for k, cutoff in product(ranks, cutoffs)
    }


def best(runs):
    """The run with the highest score; the first among equals."""
    return max(runs, key=lambda run: run.score)


def steps(limit, most):
    """Up to `most` whole numbers from 1 to `limit`, closer together at the low end."""
    if limit <= most:
        return list(range(1, limit + 1))
    return sorted({round(value) for value in np.geomspace(1, limit, most)})


def grid_for(data, basis, most=4, limit=8):
    """Ranks and cutoffs up to `limit`, or to what the samples have."""
    rows, *tube = data.X.shape[1:]
    longest = max(tube, default=1)
    frequencies = longest // 2 + 1 if basis == "fourier" else longest
    return steps(min(rows, len(data.X), limit), most), steps(min(frequencies, limit), most)
