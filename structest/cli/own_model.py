"""`--model FILE.py:NAME`, the only way in which a command runs a user's code."""

import sys
from collections.abc import Callable, Iterable
from functools import reduce
from importlib.util import module_from_spec, spec_from_file_location
from operator import add
from pathlib import Path
from typing import NamedTuple

from structest.core.errors import SpecificationError, check_choice
from structest.core.model import Model
from structest.core.scenario import Scenario

_MODULE = "structest_own_model"


class OwnModel(NamedTuple):
    """The model or function, and every `Scenario` that its file defines. Empty without the flag."""

    model: Model | Callable[..., object] | None = None
    file: Path | None = None
    defined: tuple[Scenario, ...] = ()

    def scenarios(self, model: Model | None, names: Iterable[str] | None) -> list[Scenario] | None:
        """Those named, as "a" or "a+b". Without names, the file's own, if it has any."""
        if model is None and self.model is None and names is not None:
            raise SpecificationError("This fit is of your own model. Pass --model FILE.py:NAME.")
        known = (model.scenarios() if model else {}) | {each.name: each for each in self.defined}
        if names is None:
            return list(self.defined) or None
        chosen = [[n] if n in known else [part.strip() for part in n.split("+")] for n in names]
        for parts in chosen:
            for part in parts:
                check_choice("scenario", part, known)
        return [reduce(add, (known[part] for part in parts)) for parts in chosen]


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
