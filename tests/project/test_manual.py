import doctest
import inspect
import re
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import structest as st
from docs.examples import BLOCK, OUTSIDE, ROOT, outside_files, run_blocks
from tests.project.public import public_things

PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


# The tutorials run when the manual is built.
WITH_CODE = [p for p, text in PAGES.items() if BLOCK.search(text) and p.parent.name != "tutorials"]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
@pytest.mark.slow
@pytest.mark.filterwarnings("error::structest.ConvergenceWarning")
def test_the_code_on_a_page_runs(page, tmp_path, outside):
    for path in outside_files(PAGES[page]):
        outside(path.relative_to(OUTSIDE))
    assert len(list(run_blocks(page, tmp_path))) == PAGES[page].count("```python\n")


def test_no_python_block_escapes_that_test():
    assert not [page.name for page, text in PAGES.items() if re.search(r"```py\w?\n", text)]


def docstring_with_inherited(name, thing):
    """A docstring, followed by those of the base classes or of the methods that it overrides."""
    path, _, member = name.rpartition(".")
    owner = attrgetter(path)(SimpleNamespace(st=st))
    if inspect.isclass(thing):
        borrowed = re.findall(r"takes the settings of `st\.(\w+)`", thing.__doc__ or "")
        sources = [*thing.__mro__, *(getattr(st, name) for name in borrowed)]
    elif inspect.isclass(owner):
        sources = [getattr(base, member) for base in owner.__mro__ if hasattr(base, member)]
    else:
        sources = [thing]
    return "\n".join(source.__doc__ or "" for source in sources)


def test_every_public_argument_and_result_is_described():
    lacking = []
    for name, thing in public_things():
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            continue
        text = docstring_with_inherited(name, thing)
        described = re.findall(r"^ +\**(\w+): \S", text.partition("Args:")[2], re.M)
        arguments = set(inspect.signature(thing).parameters) - {"self"}
        lacking += [f"{name}: {argument}" for argument in arguments - set(described)]
        if not inspect.isclass(thing) and "Returns:" not in text:
            lacking.append(f"{name}: its result")
    assert not lacking


def test_the_examples_in_docstrings_print_what_they_show():
    runner, names = doctest.DocTestRunner(), {"st": st, "np": np, "pd": pd}
    for name, thing in public_things():
        example = doctest.DocTestParser().get_doctest(thing.__doc__ or "", names, name, None, None)
        runner.run(example)
    assert runner.tries > 10 and not runner.failures
