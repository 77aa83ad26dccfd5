"""`--model FILE.py:NAME`, the only way in which a command runs a user's code."""

import sys
from collections.abc import Callable, Iterable
from functools import reduce
from importlib.util import module_from_spec, spec_from_file_location
from operator import add
from pathlib import Path
from typing import NamedTuple

from structest.cli.specification import Specification, read_specification
from structest.core.errors import SpecificationError, check_choice
from structest.core.model import Model
from structest.core.scenario import Scenario
from structest.estimators.function_models import Likelihood, Moments
from structest.estimators.published.figures import FigureFunction
from structest.estimators.starts import read_start
from structest.models.catalog import build_model, load
from structest.results.fit import Fit

_FUNCTIONS: dict[str, Callable[..., Model]] = {
    "mle": Likelihood,
    "gmm": Moments,
    "minimum_distance": FigureFunction,
}
_MODULE = "structest_own_model"


class OwnModel(NamedTuple):
    """The model or function, and every `Scenario` that its file defines. Empty without the flag."""

    model: Model | Callable[..., object] | None = None
    file: Path | None = None
    defined: tuple[Scenario, ...] = ()

    def build(self, spec: Specification) -> Model:
        """This model, or without one the specification's. A function needs its method and start."""
        if self.model is None:
            return build_model(spec.model)
        if spec.model:
            raise SpecificationError("Give the model once: by --model, or under [model].")
        if isinstance(self.model, Model):
            return self.model
        kind = _FUNCTIONS.get(spec.estimator.get("method", "mle"))
        if not (kind and (start := read_start(spec.parameters.start))):
            raise SpecificationError(
                "--model names a plain function. Its specification needs `start` under "
                f"[parameters], and one of the methods {', '.join(_FUNCTIONS)}. Or name a model, "
                "such as st.Likelihood(function, start)."
            )
        return kind(function=self.model, start=start)

    def scenarios(
        self, model: Model | None, names: Iterable[str] | None, spec: Specification
    ) -> list[Scenario] | None:
        """Those named, as "a" or "a+b". Without names, all that the two files define, if any."""
        defined = [*self.defined, *(each.build(name) for name, each in spec.scenario.items())]
        known = dict(model.scenarios() if model else {})
        for name in spec.scenario.keys() & {*known, *(each.name for each in self.defined)}:
            raise SpecificationError(
                f"[scenario.{name}]: the model has one of that name. Rename it."
            )
        if not names:
            return defined or None
        known |= {each.name: each for each in defined}
        chosen = [[n] if n in known else [part.strip() for part in n.split("+")] for n in names]
        for parts in chosen:
            for part in parts:
                check_choice("scenario", part, known)
        return [reduce(add, (known[part] for part in parts)) for parts in chosen]

    def load(self, run: Path, data: Path | None, needed: bool) -> Fit:
        fit = load(run, model=self.model, data=data)
        if fit.model is None and needed:
            raise SpecificationError(
                f"{run} is a fit of your own model. Pass --model FILE.py:NAME."
            )
        if self.model is not None:
            fit.require_model()  # says so if the model has changed since the fit
        return fit


def declared_for(fit: Fit, path: Path | None) -> Specification:
    """The scenarios that a file declares, and those of the specification that the fit came from."""
    own = read_specification(path).scenario
    return Specification(scenario=fit.options.get("scenarios", {}) | own)


def import_model(reference: str | None) -> OwnModel:
    if reference is None:
        return OwnModel()
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser()
    if path.suffix.lower() != ".py" or not name.isidentifier():
        raise SpecificationError(f'--model is "{reference}". Write it as FILE.py:NAME.')
    spec = spec_from_file_location(_MODULE, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise SpecificationError(f"--model names {path}, and there is no such file.")
    module = sys.modules[_MODULE] = module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script, for its imports
    # Compiled afresh: Python's own cache misses an edit of the same length within one second.
    exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    found = {key: value for key, value in vars(module).items() if not key.startswith("__")}
    usable = [
        key
        for key, value in found.items()
        if isinstance(value, Model) or (callable(value) and not isinstance(value, type))
    ]
    check_choice(f"model or function in {path.name}", name, usable)
    defined = {each.name: each for each in found.values() if isinstance(each, Scenario)}
    return OwnModel(found[name], path, tuple(defined.values()))
