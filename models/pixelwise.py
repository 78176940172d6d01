"""scikit-learn's classifiers, which judge each pixel by its own bands."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from cloudfree.models.contract import Classifier, Samples
from cloudfree.sensors.units import SCALE

_BATCH = 65_536
# Beyond what skops trusts by itself, a model file may hold these types and no others.
_TRUSTED = [
    "sklearn.ensemble._hist_gradient_boosting.binning._BinMapper",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.tree._tree.Tree",
]


def balanced_subset(labels: np.ndarray, most: int, seed: int) -> np.ndarray:
    """The indices of at most ``most`` pixels, shared as evenly as the classes allow."""
    order = np.random.default_rng(seed).permutation(len(labels))
    rank = np.empty(len(labels), np.int64)
    for code in np.unique(labels):
        own = order[labels[order] == code]
        rank[own] = np.arange(len(own))
    return np.sort(np.argsort(rank, kind="stable")[:most])


class Pixelwise(Classifier):
    """Wraps an estimator on reflectance."""

    member = "estimator.skops"
    #: The most pixels that it is fitted on.
    cap = 2_000_000

    _fitted_on = 0

    def _share_of_pixels(self, share: float) -> int:
        return max(1, round(share * self._fitted_on))

    @abstractmethod
    def _estimator(self) -> Any: ...

    def fit(self, samples: Samples) -> Self:
        chosen = balanced_subset(samples.labels, self.cap, self.seed)
        self._fitted_on = len(chosen)
        self.estimator_ = self._estimator().fit(
            samples.pixels[chosen] / np.float32(SCALE), samples.labels[chosen]
        )
        return self

    def _predict(self, pixels: np.ndarray) -> np.ndarray:
        return self.estimator_.predict(pixels)

    def predict(self, image: np.ndarray, where: np.ndarray) -> np.ndarray:
        pixels = image[:, where].T
        found = np.empty(len(pixels), np.int16)
        for start in range(0, len(pixels), _BATCH):
            found[start : start + _BATCH] = self._predict(
                pixels[start : start + _BATCH] / np.float32(SCALE)
            )
        return found

    def dump(self) -> bytes:
        import skops.io

        return skops.io.dumps(self.estimator_)

    @classmethod
    def load(cls, dumped: bytes) -> Self:
        import skops.io

        model = cls()
        try:
            model.estimator_ = skops.io.loads(dumped, trusted=_TRUSTED)
        except Exception as error:  # skops lets its parsers' own errors through
            raise ValueError(str(error).splitlines()[0]) from error
        if type(model.estimator_) is not type(model._estimator()):
            raise ValueError(f"it holds a {type(model.estimator_).__name__}, and not a {cls.kind}")
        return model


class Cart(Pixelwise):
    """One decision tree, whose leaves are kept large enough not to learn noise."""

    kind = "cart"

    def _estimator(self) -> Any:
        return DecisionTreeClassifier(
            min_samples_leaf=self._share_of_pixels(0.002), random_state=self.seed
        )


class Forest(Pixelwise):
    """A random forest of 100 trees."""

    kind, cap = "forest", 200_000

    def _estimator(self) -> Any:
        return RandomForestClassifier(random_state=self.seed, n_jobs=-1)

    def fit(self, samples: Samples) -> Self:
        super().fit(samples)
        # Chunks already fill the cores, and threads would add the trees' votes in any order.
        self.estimator_.set_params(n_jobs=None)
        return self


class Boosting(Pixelwise):
    """Histogram gradient boosting."""

    kind = "boosting"

    def _estimator(self) -> Any:
        return HistGradientBoostingClassifier(random_state=self.seed)


class Neighbours(Pixelwise):
    """A vote among the 5 to 25 nearest pixels, on bands of equal variance."""

    kind, cap = "knn", 20_000

    def _estimator(self) -> Any:
        return make_pipeline(
            StandardScaler(), KNeighborsClassifier(min(self._share_of_pixels(0.001) + 4, 25))
        )


class Svm(Pixelwise):
    """An RBF support vector machine. Its cost grows with the sample squared, hence the cap."""

    kind, cap = "svm", 20_000

    def _estimator(self) -> Any:
        return make_pipeline(StandardScaler(), SVC(random_state=self.seed))

    def _predict(self, pixels: np.ndarray) -> np.ndarray:
        """libsvm's one-against-one vote, as matrix products, which are many times faster."""
        svc, x = self.estimator_[-1], self.estimator_[0].transform(pixels).astype(np.float32)
        count, ends = len(svc.classes_), np.cumsum([0, *svc.n_support_])
        pairs = [(i, j) for i in range(count) for j in range(i + 1, count)]
        weights = np.zeros((ends[-1], len(pairs)), np.float32)
        for column, (i, j) in enumerate(pairs):
            for own, row in ((i, j - 1), (j, i)):
                weights[ends[own] : ends[own + 1], column] = svc.dual_coef_[
                    row, ends[own] : ends[own + 1]
                ]
        # With these columns added, one product gives the whole exponent.
        vectors = svc.support_vectors_
        # SVC's default, 1 / (features x variance), for features of variance 1 or 0.
        gamma = 1 / (int(np.count_nonzero(self.estimator_[0].var_)) or 1)
        right = gamma * np.vstack(
            [2 * vectors.T, -(vectors**2).sum(axis=1), -np.ones(len(vectors))]
        )
        left = np.column_stack([x, np.ones(len(x), np.float32), (x**2).sum(axis=1)])
        right, margins = right.astype(np.float32), np.empty((len(x), len(pairs)))
        for start in range(0, len(x), 128):
            exponent = np.maximum(left[start : start + 128] @ right, -60)  # denormals are slow
            margins[start : start + 128] = np.exp(exponent, out=exponent) @ weights
        # scikit-learn turns the signs round when there are two classes.
        first_wins = (margins + svc.intercept_) * (-1 if count == 2 else 1) > 0
        votes = np.zeros((len(x), count), np.int16)
        for column, (i, j) in enumerate(pairs):
            votes[:, i] += first_wins[:, column]
            votes[:, j] += ~first_wins[:, column]
        return svc.classes_[votes.argmax(axis=1)]
