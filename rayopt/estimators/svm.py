from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from rayopt.estimators.base import GraphOption, MethodOption
from rayopt.estimators.classifier import LinearClassifier
from rayopt.estimators.shared import Features
from rayopt.linear.options import ClassWeight
from rayopt.linear.stored import sigmoid_probabilities
from rayopt.numerics.arrays import Array

_FIT_AGAIN = "This %(name)s has not been fitted with probability=True. Call fit first."


def _gives_probabilities(estimator: "LinearSVC") -> bool:
    if not estimator.probability:
        raise AttributeError("An SVM has predict_proba only with probability=True.")
    return True


class LinearSVC(LinearClassifier):
    """Minimise ½‖w‖² + C·Σ weight·loss(y(w·x + b)) over Ray actors that each hold a block of rows.

    Unlike LIBLINEAR, it does not penalise b. With more than two classes, each is fitted against
    the rest.

    Parameters
    ----------
    C : the weight of the loss, or "auto".
    loss : "hinge" or "squared_hinge".
    class_weight : "balanced", or {label: weight}. It multiplies the weights of that class's rows.
    tol : the relative duality gap: 1e-6 for newton, and 1e-3 over a graph or past 1,500 columns.
    probability : whether there is a `predict_proba`, from sigmoids that are fitted to the held-out
        scores of five folds. `predict` still goes by the scores, and may differ near the boundary.
    fit_intercept, agents, graph, method, cluster, max_rounds, actors, memory, whiten, live : as in
        `LinearRegression`.

    Attributes
    ----------
    coef_, intercept_ : one row of w, and one b, for each model.
    classes_ : sorted; of two, the last is the positive one.
    C_ : only if C is "auto": the value chosen, for columns scaled to a standard deviation of 1.
    gap_ : a proven bound on how far, relatively, the objective is above its optimum.
    sigmoids_ : only with `probability`: for each model, the slope and the intercept that take its
        score to log odds.
    n_iter_, result_ : the rounds that the fit took, and its whole `Result`.
    """

    kind = "svm"
    probability: bool = False  # for estimators that were pickled before there was one

    def __init__(
        self,
        C: float | str = 1.0,
        loss: str = "hinge",
        fit_intercept: bool = True,
        agents: int | None = None,
        graph: GraphOption = None,
        method: MethodOption = "auto",
        cluster: str | None = None,
        *,
        class_weight: ClassWeight = None,
        tol: float | None = None,
        max_rounds: int | None = None,
        actors: int | None = None,
        probability: bool = False,
        memory: int | str | None = None,
        whiten: bool = False,
        live: bool = False,
    ) -> None:
        self.C = C
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.agents = agents
        self.graph = graph
        self.method = method
        self.cluster = cluster
        self.class_weight = class_weight
        self.tol = tol
        self.max_rounds = max_rounds
        self.actors = actors
        self.probability = probability
        self.memory = memory
        self.whiten = whiten
        self.live = live

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Features) -> Array:
        check_is_fitted(self, "sigmoids_", msg=_FIT_AGAIN)
        return sigmoid_probabilities(self.sigmoids_, self._scores(X))
