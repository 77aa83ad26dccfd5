"""Module paths that a released manual gave, which must still import."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MODULES = {
    "data.dhs": "data.births.dhs",
    "data.histories": "data.births.histories",
    "estimators.bootstrap": "inference.bootstrap",
    "estimators.custom": "estimators.function_models",
    "estimators.gmm": "estimators.moments.gmm",
    "estimators.inference": "inference.hypotheses",
    "estimators.likelihood": "estimators.mle.likelihood",
    "estimators.monte_carlo": "inference.monte_carlo",
    "estimators.msm": "estimators.moments.msm",
    "estimators.profile": "inference.profile",
    "estimators.result": "results.fit",
    "estimators.vuong": "inference.vuong",
}
_MODELS = {
    **dict.fromkeys(["dynamic", "hazard", "mixture", "regression"], "standard"),
    **dict.fromkeys(["epidemic", "fertility", "mortality", "newlyweds", "uganda"], "papers"),
}


def _new_name(name: str) -> str | None:
    package, _, rest = name.partition(".")
    layer, _, model = rest.partition(".")
    if package != "structest":
        return None
    if layer == "models" and (group := _MODELS.get(model.split(".")[0])):
        return f"structest.models.{group}.{model}"
    return f"structest.{_MODULES[rest]}" if rest in _MODULES else None


class MovedModules(MetaPathFinder, Loader):
    """Makes an old path another name for the module at the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        new = _new_name(name)
        return ModuleSpec(name, self, origin=new) if new else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_name(module.__name__)))
