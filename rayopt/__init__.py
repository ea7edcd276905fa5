"""Distributed convex optimization on Ray.

Names load on first use, so that an actor imports only what it needs. Type checkers read them
from __init__.pyi.
"""

import copyreg
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

__version__ = "0.3.0"

_MODULES = (
    "baselines",
    "constraints",
    "costs",
    "flows",
    "losses",
    "networks",
    "privacy",
    "theory",
    "triggers",
)
_HOMES = {
    "solve": "solve",
    "dispatch": "dispatching",
    "Unit": "dispatching",
    "Result": "results.result",
    "load": "linear.model",
    "LinkFaults": "networks.faults",
    "LinearRegression": "estimators.regression",
    "LinearSVC": "estimators.svm",
    "SVC": "estimators.svm",
    "LogisticRegression": "estimators.glm",
    "PoissonRegressor": "estimators.glm",
    "share": "estimators.shared",
    "run": "experiments.run",
    "predict": "linear.model",
    "fit": "linear.fit",
    "Model": "linear.model",
    "load_model": "linear.model",
    "resume": "experiments.run",
    "bench": "experiments.sweep",
    "shutdown": "runtime.session",
    "AgentError": "errors",
    "ClusterError": "errors",
    "ConvergenceWarning": "errors",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "RayoptError": "errors",
    "RayoptWarning": "errors",
}
# Where the classes in earlier releases' pickles have gone. None is a package on the way there.
_MOVED = {
    "data.columns.effects": "linear.encoding.effects",
    "data.columns.encoding": "linear.encoding.encoding",
    "data.columns.terms": "linear.encoding.terms",
    "dynamics": None,
    "dynamics.faults": "networks.faults",
    "dynamics.triggers": "triggers",
    "linalg": None,
    "linalg.coded": "numerics.coded",
    "methods.baselines": "baselines",
    "models": None,
    "models.dispatch": "dispatching",
    "models.model": "linear.model",
    "models.stored": "linear.stored",
    "result": "results.result",
}
__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f"rayopt.{name}")
    if name in _HOMES:
        return getattr(import_module(f"rayopt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'rayopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


class _MovedModules:
    """Imports a module under the name that it had, as a view of its new home."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix("rayopt.")
        known = old != name and (old in _MOVED or old.startswith("methods.baselines."))
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED.get(module.__name__.removeprefix("rayopt."), "baselines")
        if home is not None:
            names = vars(import_module(f"rayopt.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing the module rayopt.solve would otherwise hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.meta_path.append(_MovedModules())
sys.modules[__name__].__class__ = _Package
# A user's remote function may refer to this package, and cloudpickle knows only plain modules.
copyreg.pickle(_Package, lambda package: (import_module, (package.__name__,)))
