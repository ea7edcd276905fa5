from typing import Self

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from rayopt.errors import InputError
from rayopt.estimators.base import DistributedEstimator, GraphOption, MethodOption
from rayopt.estimators.shared import Features, SharedData
from rayopt.losses import find_loss
from rayopt.numerics.arrays import Array, dense


class LinearRegression(RegressorMixin, DistributedEstimator):
    """Minimise ½Σ weight·(Xw + b − y)² + ½·ridge·‖w‖² over actors that each hold a block of rows.

    Parameters
    ----------
    ridge : the same as `alpha` of scikit-learn's Ridge. The intercept is not penalised.
    lasso : adds lasso·‖w‖₁; it is the number of rows times `alpha` of scikit-learn's Lasso. Either
        penalty may be "auto".
    fit_intercept : whether there is a b.
    agents : how many blocks. By default the graph's size, or up to one for each CPU.
    graph : a name such as "ring", a networkx graph or an adjacency matrix.
    method : "auto" (consensus with a graph, else newton), either of those, or a flow.
    cluster : None for the running Ray or else a local one, "inline", or an address.
    bounds : (lower, upper) on w, each a number, one for each column, or None.
    tol, max_rounds, actors : as in `rayopt.solve`.
    memory, whiten, live : as in `rayopt.fit`.

    Attributes
    ----------
    coef_, intercept_ : w and b. Where several w fit equally well, newton gives the shortest.
        With a two-dimensional y, there is a row of w for each of its columns.
    alpha_ : only if a penalty is "auto": the `ridge` or `lasso` that cross-validation chose. It
        applies to columns scaled to a standard deviation of 1.
    columns_ : the name of each of w's columns; for a frame's category, `column=level`.
    n_iter_, result_ : the rounds that the fit took, and its whole `Result`.
    """

    kind = "lstsq"
    lasso: float | str = 0.0  # for estimators that were pickled before there was one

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
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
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
        self.bounds = bounds
        self.tol = tol
        self.max_rounds = max_rounds
        self.actors = actors
        self.memory = memory
        self.whiten = whiten
        self.live = live

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.kind == "lstsq"
        return tags

    def fit(
        self,
        X: "Features | SharedData",
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit to an array, a DataFrame, a sparse matrix, or what `rayopt.share` returned."""
        targets = None
        if not isinstance(X, SharedData):
            X, targets = self._checked(X, y, y_numeric=True, multi_output=self.kind == "lstsq")
            targets = dense(targets)
        elif X.labels is not None:
            raise InputError("The shared target is not numeric. To predict classes, use LinearSVC.")
        else:
            self._adopt_shared(X, y, sample_weight)
        shape = () if targets is None else targets.shape
        several = len(shape) == 2
        source = self._source(X, targets, sample_weight, None)
        model = self._run(source, more_targets=shape[1] - 1 if several else 0)
        self.coef_ = model.weights if several else model.weights[0]
        self.intercept_ = model.intercepts if several else float(model.intercepts[0])
        return self

    def predict(self, X: Features) -> Array:
        scores = self._scores(X)
        return find_loss(self.kind).inverse_link(scores if self.coef_.ndim == 2 else scores[:, 0])
