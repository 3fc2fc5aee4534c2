"""Features, classification and clustering, as scikit-learn estimators.

``X`` is ``(n_samples, rows, *tube_shape)``, or flat with ``sample_shape``. It may be a DataArray
or a Dask array.

Examples
--------
>>> from sklearn.datasets import load_digits
>>> from tubal.learn import TubalPCA
>>> TubalPCA(rank=3, cutoff=5).fit_transform(load_digits().images).shape
(1797, 15)
"""

from tubal._extras import require

require("sklearn", "learn")

from tubal.learn._classifier import TubalClassifier  # noqa: E402
from tubal.learn._kmeans import TubalKMeans  # noqa: E402
from tubal.learn._pca import TubalPCA  # noqa: E402

__all__ = ["TubalClassifier", "TubalKMeans", "TubalPCA"]
