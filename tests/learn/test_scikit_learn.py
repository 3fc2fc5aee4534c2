"""The estimators behave as scikit-learn's own do."""

import pickle

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from tubal.learn import TubalClassifier, TubalKMeans, TubalPCA

DIGITS = load_digits()
IMAGES, FLAT, LABELS = DIGITS.images[:300], DIGITS.data[:300], DIGITS.target[:300]
ESTIMATORS = [TubalPCA(), TubalClassifier(), TubalKMeans(3, n_init=2, random_state=0)]


@pytest.fixture(params=ESTIMATORS, ids=lambda e: type(e).__name__)
def estimator(request):
    return clone(request.param)


def answer(estimator, X):
    return estimator.predict(X) if hasattr(estimator, "predict") else estimator.transform(X)


@parametrize_with_checks(ESTIMATORS)
def test_the_common_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency("tubal", estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("transformer", [ESTIMATORS[0], ESTIMATORS[2]], ids=["pca", "kmeans"])
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_features_have_names(transformer, check):
    getattr(estimator_checks, check)("tubal", clone(transformer))


def test_pandas_output_does_not_reach_the_inner_estimators():
    with sklearn.config_context(transform_output="pandas"):
        assert TubalClassifier(3).fit(IMAGES, LABELS).score(IMAGES, LABELS) == 1
        names = TubalPCA(1, cutoff=2).fit_transform(IMAGES).columns
    assert list(names) == ["tubalpca0", "tubalpca1"]


@pytest.mark.parametrize("basis", ["cosine", "fourier", "learned"])
def test_a_pickled_estimator_gives_the_same_answers(estimator, basis):
    estimator.set_params(rank=3, cutoff=3, basis=basis).fit(IMAGES, LABELS)
    copy = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(answer(copy, IMAGES), answer(estimator, IMAGES))


@pytest.mark.parametrize(
    ("model", "X", "scoring"),
    [
        (TubalClassifier(), IMAGES, None),
        (TubalKMeans(10, random_state=0), IMAGES, "normalized_mutual_info_score"),
        (make_pipeline(TubalPCA(), RidgeClassifier()), IMAGES, None),
        (make_pipeline(MinMaxScaler(), TubalClassifier(sample_shape=(8, 8))), FLAT, None),
    ],
)
def test_a_grid_search_rejects_a_cutoff_of_one(model, X, scoring):
    name = next(name for name in model.get_params() if name.endswith("cutoff"))
    search = GridSearchCV(model, {name: [1, 6]}, cv=2, scoring=scoring).fit(X, LABELS)
    assert search.best_params_ == {name: 6}
    assert search.best_score_ > 0.7


def test_use_before_fitting_is_refused(estimator):
    with pytest.raises(NotFittedError):
        answer(estimator, IMAGES)


def test_a_failed_fit_leaves_no_earlier_one_to_answer(estimator):
    estimator.fit(IMAGES, LABELS)
    with pytest.raises(ValueError, match="rank=9"):
        estimator.set_params(rank=9).fit(IMAGES, LABELS)
    with pytest.raises(NotFittedError):
        answer(estimator, IMAGES)


@pytest.mark.parametrize("other", [IMAGES[:, :, :7], IMAGES[:, :7], IMAGES[0], FLAT])
def test_samples_of_another_shape_are_refused(estimator, other):
    estimator.fit(IMAGES, LABELS)
    with pytest.raises(ValueError, match=r"is expecting samples of shape \(8, 8\)"):
        answer(estimator, other)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be a positive int"),
        ({"rank": 0.9}, TypeError, "rank must be a positive int"),
        ({"rank": 9}, ValueError, "above the 8 rows"),
        ({"rank": 6}, ValueError, "above n_samples=5"),
        ({"cutoff": (2, 2)}, ValueError, "has 2 entries"),
        ({"basis": "wavelet"}, ValueError, "invalid basis: unknown .* 'cosine'"),
        ({"basis": None}, TypeError, "invalid basis"),
        ({"basis": np.tri(8)}, ValueError, "basis needs .* orthogonal rows"),
        ({"sample_shape": 64}, TypeError, "sample_shape must be a tuple"),
        ({"sample_shape": (-1, 8)}, ValueError, "sample_shape must be a positive int"),
        ({"sample_shape": (4, 16)}, ValueError, "does not fit X of shape"),
    ],
)
def test_bad_parameters_are_named(estimator, parameters, error, message):
    with pytest.raises(error, match=message):
        estimator.set_params(**parameters).fit(IMAGES[:5], [0, 1, 0, 1, 0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (TubalPCA(tol=1), "tol"),
        (TubalClassifier(n_neighbors=0), "n_neighbors"),
        (TubalKMeans(0), "n_clusters"),
        (TubalKMeans(301), "n_clusters=301"),
        (TubalKMeans(n_init=0), "n_init"),
    ],
)
def test_each_estimator_checks_its_own_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(IMAGES, LABELS)
