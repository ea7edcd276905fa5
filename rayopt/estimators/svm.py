from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from rayopt.estimators.base import GraphOption, MethodOption, bare_model
from rayopt.estimators.classifier import LinearClassifier
from rayopt.estimators.shared import Features
from rayopt.linear.options import ClassWeight
from rayopt.linear.stored import StoredModel, sigmoid_probabilities
from rayopt.numerics.arrays import Array

_FIT_AGAIN = "This %(name)s has not been fitted with probability=True. Call fit first."


def _gives_probabilities(estimator: "SupportVectorMachine") -> bool:
    if not estimator.probability:
        raise AttributeError("An SVM has predict_proba only with probability=True.")
    return True


class SupportVectorMachine(LinearClassifier):
    """What `LinearSVC` and `SVC` share: probabilities, if they were asked for."""

    kind = "svm"
    probability: bool = False  # for estimators that were pickled before there was one

    def _adopt(self, model: StoredModel) -> None:
        super()._adopt(model)
        self.__dict__.pop("sigmoids_", None)
        if model.sigmoids is not None:
            self.sigmoids_ = model.sigmoids

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Features) -> Array:
        check_is_fitted(self, "sigmoids_", msg=_FIT_AGAIN)
        return sigmoid_probabilities(self.sigmoids_, self._scores(X))


class LinearSVC(SupportVectorMachine):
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


class SVC(SupportVectorMachine):
    """A kernel SVM, with the parameters of scikit-learn's SVC, on the span of some landmarks.

    Its score is Σ dual_coef·k(x, landmark) + b. The landmarks are centres of several rows each, so
    no row enters the model. With more than two classes, each pair has a model and a vote, as in
    scikit-learn; past 30, each class is fitted against the rest. The columns are not standardised.

    Parameters
    ----------
    C : the weight of the loss, or "auto".
    kernel : "rbf" for exp(−gamma·‖x − x'‖²), "poly" for (gamma·x·x' + coef0)^degree, or "linear",
        which is `LinearSVC`'s model. What a kernel does not use is ignored.
    gamma : a number, "scale" for 1/(columns × X.var()), or "auto" for 1/columns.
    landmarks : how many, or the points themselves as rows. By default, X's size decides. With the
        training rows as landmarks, this is the exact SVM.
    random_state : an integer that seeds the landmarks and the folds. None is the same as 0.
    probability, loss, class_weight, tol and the rest : as in `LinearSVC`.

    Attributes
    ----------
    landmarks_, dual_coef_ : the landmarks as rows, and a row of their coefficients for each model.
        The pairs go (0, 1), (0, 2), …, (1, 2), …, and a positive score is a vote for the second.
    kernel_ : the fitted kernel, whose `gamma` is the number that was used.
    coef_ : in place of those three, if the kernel is linear.
    gap_ : a proven bound on how far, relatively, the objective is above its optimum on those
        landmarks. It says nothing of the distance to the exact SVM.
    intercept_, classes_, C_, sigmoids_, n_iter_, result_ : as in `LinearSVC`.
    """

    def __init__(
        self,
        C: float | str = 1.0,
        kernel: str = "rbf",
        gamma: float | str = "scale",
        degree: int = 3,
        landmarks: int | ArrayLike | None = None,
        probability: bool = False,
        *,
        coef0: float = 0.0,
        loss: str = "hinge",
        fit_intercept: bool = True,
        class_weight: ClassWeight = None,
        random_state: int | None = None,
        agents: int | None = None,
        graph: GraphOption = None,
        method: MethodOption = "auto",
        cluster: str | None = None,
        tol: float | None = None,
        max_rounds: int | None = None,
        actors: int | None = None,
        memory: int | str | None = None,
        whiten: bool = False,
        live: bool = False,
    ) -> None:
        self.C = C
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.landmarks = landmarks
        self.probability = probability
        self.coef0 = coef0
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.random_state = random_state
        self.agents = agents
        self.graph = graph
        self.method = method
        self.cluster = cluster
        self.tol = tol
        self.max_rounds = max_rounds
        self.actors = actors
        self.memory = memory
        self.whiten = whiten
        self.live = live

    def _options(self) -> dict[str, Any]:
        given = super()._options() | {"seed": self.random_state}
        if self.kernel != "poly":
            given |= {"degree": None, "coef0": None}
        if self.kernel in ("rbf", "poly"):
            return given | {"scale": False}
        return given | {"gamma": None, "landmarks": None}

    def _adopt(self, model: StoredModel) -> None:
        super()._adopt(model)
        for name in ("kernel_", "dual_coef_", "landmarks_"):
            self.__dict__.pop(name, None)
        if model.kernel is not None:
            self.kernel_ = model.kernel
            self._paired = model.paired
            self.dual_coef_ = self.__dict__.pop("coef_")
            self.landmarks_ = model.landmarks

    def _scorer(self) -> StoredModel:
        if not hasattr(self, "kernel_"):
            return super()._scorer()
        bare = bare_model(self.dual_coef_, self.intercept_)
        return replace(bare, kernel=self.kernel_, paired=self._paired)
