"""Classification and clustering against the paper's steps, written out in the spatial domain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

import tubal
from tubal.learn import TubalClassifier, TubalKMeans

DIGITS = load_digits()
LABELS = DIGITS.target[:400]

pytestmark = [
    pytest.mark.parametrize("basis", ["cosine", "fourier"]),
    pytest.mark.parametrize(("shape", "cutoff"), [((8, 8), None), ((8, 8), 3), ((4, 4, 4), 2)]),
]


def images(shape):
    return np.split(DIGITS.images[:600].reshape(-1, *shape), [400])


def spatial_features(train, test, rank, cutoff, basis):
    train, test = np.moveaxis(train, 0, -1), np.moveaxis(test, 0, -1)
    mean = train.mean(axis=-1, keepdims=True)
    U, _, _ = tubal.svd(train - mean, rank, cutoff=cutoff, transform=basis)
    Ut = tubal.transpose(U, transform=basis)
    L, J = (tubal.matmul(Ut, x - mean, transform=basis) for x in (train, test))
    return L.reshape(-1, L.shape[-1]).T, J.reshape(-1, J.shape[-1]).T


def test_predictions_are_those_of_algorithm_4(shape, cutoff, basis):
    train, test = images(shape)
    L, J = spatial_features(train, test, 2, cutoff, basis)
    names = np.array(list("abcdefghij"))[LABELS]
    model = TubalClassifier(2, cutoff=cutoff, basis=basis).fit(train, names)
    assert_array_equal(model.predict(test), names[cdist(J, L).argmin(axis=1)])


def test_probabilities_are_shares_of_the_vote(shape, cutoff, basis):
    train, test = images(shape)
    L, J = spatial_features(train, test, 2, cutoff, basis)
    votes = np.eye(10)[LABELS[cdist(J, L).argsort(axis=1)[:, :5]]].mean(axis=1)
    model = TubalClassifier(2, cutoff=cutoff, basis=basis, n_neighbors=5).fit(train, LABELS)
    assert_allclose(model.predict_proba(test), votes)
    assert_array_equal(model.predict(test), votes.argmax(axis=1))


def test_clusters_are_those_of_k_means_on_the_spatial_features(shape, cutoff, basis):
    train, test = images(shape)
    L, J = spatial_features(train, test, 2, cutoff, basis)
    expected = KMeans(4, random_state=0).fit(L)
    model = TubalKMeans(4, rank=2, cutoff=cutoff, basis=basis, random_state=0).fit(train)

    assert_array_equal(model.labels_, expected.labels_)
    assert_array_equal(model.predict(test.astype(np.float32)), expected.predict(J))
    assert_allclose(model.transform(test), expected.transform(J))
    assert model.score(test) == pytest.approx(expected.score(J))
    assert model.inertia_ == pytest.approx(expected.inertia_)
    assert_allclose(np.diag(model.transform(model.cluster_centers_)), 0, atol=1e-5)
