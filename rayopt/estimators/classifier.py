from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from rayopt.data.limits import MAX_CLASSES
from rayopt.errors import InputError, listing
from rayopt.estimators.base import DistributedEstimator, GraphOption, MethodOption
from rayopt.estimators.shared import Features, SharedData
from rayopt.linear.options import ClassWeight
from rayopt.linear.stored import StoredModel, chosen_classes, class_probabilities
from rayopt.losses import find_loss
from rayopt.numerics.arrays import Array


class LinearClassifier(ClassifierMixin, DistributedEstimator):
    """The estimator of any loss that classifies: subclass it, and set `kind`.

    Its parameters are those of `LinearRegression`, and `LinearSVC`'s `class_weight`.
    """

    def __init__(
        self,
        ridge: float | str = 0.0,
        fit_intercept: bool = True,
        agents: int | None = None,
        graph: GraphOption = None,
        method: MethodOption = "auto",
        cluster: str | None = None,
        *,
        lasso: float | str = 0.0,
        class_weight: ClassWeight = None,
        tol: float | None = None,
        max_rounds: int | None = None,
        actors: int | None = None,
        memory: int | str | None = None,
        whiten: bool = False,
        live: bool = False,
    ) -> None:
        self.ridge = ridge
        self.fit_intercept = fit_intercept
        self.agents = agents
        self.graph = graph
        self.method = method
        self.cluster = cluster
        self.lasso = lasso
        self.class_weight = class_weight
        self.tol = tol
        self.max_rounds = max_rounds
        self.actors = actors
        self.memory = memory
        self.whiten = whiten
        self.live = live

    def _class_weight(self, classes: Array | None) -> ClassWeight:
        """Key the class weights by their labels as text. A fold may lack a weighted class."""
        given = self.class_weight
        if classes is None or not isinstance(given, Mapping):
            return given
        known = {str(label): given[label] for label in classes if label in given}
        if len(known) < min(len(given), len(classes)):
            raise InputError(
                f"class_weight names {listing(given)}, but the classes are {listing(classes)}."
            )
        return known

    def fit(
        self,
        X: "Features | SharedData",
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit to an array, a DataFrame, a sparse matrix, or what `rayopt.share` returned."""
        if isinstance(X, SharedData):
            self._adopt_shared(X, y, sample_weight)
            classes = X.labels
        else:
            X, y = self._checked(X, y)
            check_classification_targets(y)
            classes, y = np.unique(y, return_inverse=True)
        if classes is not None and len(classes) > MAX_CLASSES:
            raise InputError(f"y has {len(classes):,} classes, past the limit of {MAX_CLASSES:,}.")
        levels = None if classes is None else list(map(str, classes))
        source = self._source(X, y, sample_weight, levels)
        model = self._run(source, class_weight=self._class_weight(classes))
        if classes is None or levels is None:
            self.classes_ = np.array(model.classes)
        else:  # a class whose rows have no weight is absent
            self.classes_ = classes[np.isin(levels, model.labels)]
        self._adopt(model)
        return self

    def _adopt(self, model: StoredModel) -> None:
        """Set the attributes that predictions need."""
        self.coef_ = model.weights
        self.intercept_ = model.intercepts
        if "gap" in self.result_.summary:
            self.gap_ = self.result_.summary["gap"]

    def decision_function(self, X: Features) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Features) -> Array:
        chosen, _ = chosen_classes(self._scores(X))
        return self.classes_[chosen]

    @available_if(lambda self: find_loss(self.kind).probability(np.zeros(0)) is not None)
    def predict_proba(self, X: Features) -> Array:
        return class_probabilities(find_loss(self.kind), self._scores(X))
