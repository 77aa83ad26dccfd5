import ast
import inspect
import os
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from operator import attrgetter
from pathlib import Path

import pytest
import typer

import structest as st
from structest.cli.app import app
from structest.models.catalog import MODELS, model_class

ROOT = Path(__file__).parents[2]
LAYERS = [
    "core",
    "runtime",
    "blocks",
    "engine",
    "data",
    "optimize",
    "results",
    "estimators",
    "inference",
    "dynamic",
    "models",
    "reports",
    "cli",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_layer_imports_only_from_those_before_it():
    upward = []
    for rank, layer in enumerate(LAYERS):
        files = list((ROOT / "structest" / layer).rglob("*.py"))
        assert files
        for path in files:
            for package, _, rest in (name.partition(".") for name in imported_modules(path)):
                if package == "structest" and rest.split(".")[0] not in [
                    *LAYERS[: rank + 1],
                    "__version__",
                    "_startup",
                ]:
                    upward.append(f"{path.relative_to(ROOT)} imports structest.{rest}")
    assert not upward


def with_packages(module):
    return {module.rsplit(".", depth)[0] for depth in range(module.count(".") + 1)}


def test_no_modules_import_each_other_in_a_circle():
    """Importing a module runs its packages first, so they count, except for the importer's own."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "structest").rglob("*.py")
    }
    imports = {
        name: {m for full in imported_modules(path) for m in with_packages(full)}
        & set(files) - with_packages(name)
        for name, path in files.items()
    }
    assert len(list(TopologicalSorter(imports).static_order())) == len(files)


def test_folders_are_small():
    modules = Counter(p.parent for p in (ROOT / "structest").rglob("[a-z]*.py"))
    assert max(modules.values()) <= 13, modules.most_common(1)


@pytest.mark.slow
def test_mypy_checks_a_users_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import structest as st\n"
        "fit = st.mle(st.Fertility(types=2), 'panel.csv', cluster='village')\n"
        "st.mle(st.Fertility(), 'panel.csv', clusters='village')\n"
        "fit.sumary()\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"script.py:(\d): error.*\[(.*)\]", printed) == [
        ("3", "call-arg"),
        ("4", "attr-defined"),
    ]


def broken_calls(released, function):
    """What a call written for the signature `released`, as text, can no longer do."""
    old = ast.parse(f"def f{re.sub('<.*?>', '...', released)}: ...").body[0].args
    new = inspect.signature(function).parameters
    ordered = [a.arg for a in old.args]
    required = ordered[: len(ordered) - len(old.defaults)]
    required += [a.arg for a, d in zip(old.kwonlyargs, old.kw_defaults, strict=True) if d is None]
    kinds = {p.kind: name for name, p in new.items()}
    starred = [
        kinds.get(inspect.Parameter.VAR_POSITIONAL),
        kinds.get(inspect.Parameter.VAR_KEYWORD),
    ]
    faults = [f"{a.arg} is gone" for a in old.args + old.kwonlyargs if a.arg not in new]
    faults += [
        f"*{was.arg} is gone"
        for was, now in zip([old.vararg, old.kwarg], starred, strict=True)
        if was and not now
    ]
    faults += [
        f"{name} is now required"
        for name, p in new.items()
        if p.default is p.empty and name not in required + starred
    ]
    if [n for n, p in new.items() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(ordered)] != ordered:
        faults.append("the order has changed")
    return faults


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=2, new=0, *, c=2, other=0, **more: 0, []),
        (lambda a, b=1, **more: 0, ["c is gone"]),
        (lambda a, b=1, *, c=1: 0, ["*more is gone"]),
        (lambda a, b, *, c=1, **more: 0, ["b is now required"]),
        (lambda a, new=0, b=1, *, c=1, **more: 0, ["the order has changed"]),
    ],
)
def test_a_changed_signature_is_noticed(function, faults):
    assert broken_calls("(a, b=1, *, c=1, **more)", function) == faults


def test_all_that_was_released_still_exists():
    commands = typer.main.get_command(app).commands
    faults = []
    for line in Path(__file__).with_name("public_interface.txt").read_text("utf-8").splitlines():
        if line.startswith("structest "):
            _, command, *flags = line.replace("/", " ").split()
            known = {flag for p in commands[command].params for flag in p.opts}
            faults += [f"{command}: {flag} is gone" for flag in flags if flag not in known]
            continue
        name, rest = re.fullmatch(r"st\.([\w.]+)(.*)", line).groups()
        thing = attrgetter(name)(st)
        if rest.startswith(" < "):
            assert set(rest[3:].split(", ")) <= {base.__name__ for base in thing.__mro__}, line
        else:
            faults += [f"{name}: {fault}" for fault in broken_calls(rest, thing)]
    assert not faults


def test_the_reference_and_the_catalog_are_complete():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    for name in st.__all__:
        thing = getattr(st, name)
        assert (
            f"::: {thing.__name__ if inspect.ismodule(thing) else f'{thing.__module__}.{name}'}\n"
            in reference
        )
    assert [model_class(name).name for name in MODELS] == list(MODELS)


def test_help_needs_no_heavy_import_and_float64_is_on():
    code = (
        "import sys, structest.cli.app; assert not {'jax', 'pandas'} & set(sys.modules);"
        "import jax; assert jax.numpy.ones(1).dtype == 'float64'"
    )
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    subprocess.run([sys.executable, "-c", code], check=True, env=clean)
