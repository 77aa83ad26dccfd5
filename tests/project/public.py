"""What is public: the names in `structest`, and the methods that the reference shows."""

import inspect
import re
from pathlib import Path

import pydantic

import structest as st

INTERNAL = re.search(r'"!(\^\(.*)"', (Path(__file__).parents[2] / "mkdocs.yml").read_text())[1]
INHERITED = set(dir(pydantic.BaseModel)) | set(dir(tuple))


def public_things(name="st", thing=st):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from public_things(f"{name}.{member}", getattr(thing, member))
        return
    yield name, thing
    if inspect.isclass(thing):
        for member, value in inspect.getmembers(thing, inspect.isfunction):
            if not re.match(f"_|{INTERNAL}", member) and member not in INHERITED:
                yield f"{name}.{member}", value
