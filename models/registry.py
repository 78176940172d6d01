"""The trainable classifiers, by name."""

from importlib import import_module

from cloudfree.errors import unknown_name
from cloudfree.models.contract import Classifier

#: Named and not imported, because a composite job should not wait for scikit-learn.
CLASSIFIERS = {
    "cart": "pixelwise.Cart",
    "forest": "pixelwise.Forest",
    "svm": "pixelwise.Svm",
    "boosting": "pixelwise.Boosting",
    "knn": "pixelwise.Neighbours",
    "codebook": "codebook.classifier.Codebook",
    "unet": "unet.Unet",
}
_OTHER_NAMES = {
    "rf": "forest",
    "randomforest": "forest",
    "gbm": "boosting",
    "gradientboosting": "boosting",
    "tree": "cart",
}


def classifier(name: str) -> type[Classifier]:
    """The class that ``--model`` names."""
    key = "".join(filter(str.isalnum, name.lower()))
    key = _OTHER_NAMES.get(key, key)
    if key not in CLASSIFIERS:
        raise unknown_name("model", name, CLASSIFIERS)
    module, _, kind = CLASSIFIERS[key].rpartition(".")
    return getattr(import_module(f"cloudfree.models.{module}"), kind)
