import ast
import inspect
import os
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest
import typer

import structest as st
from structest.cli.app import app
from structest.models.catalog import MODELS, model_class
from tests.project.public import public_things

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


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "structest").rglob("*.py")
    }
    imports = {
        name: {m for full in imported_modules(path) for m in (full, full.rpartition(".")[0])}
        & set(files)
        for name, path in files.items()
    }
    assert len(list(TopologicalSorter(imports).static_order())) == len(files)


def test_folders_are_small():
    modules = Counter(p.parent for p in (ROOT / "structest").rglob("[a-z]*.py"))
    assert max(modules.values()) <= 13, modules.most_common(1)


def test_the_module_paths_of_the_released_manual_import():
    for path in Path(__file__).with_name("released_paths.txt").read_text().split():
        module, _, name = path.rpartition(".")
        assert getattr(import_module(module), name) is getattr(st, name)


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


def signature(function):
    """Names, kinds and defaults, without annotations, which print differently by version."""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"<function (\S+) at 0x\w+>", r"\1", str(inspect.Signature(bare)))


def describe(name, thing):
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return f"{name} < {', '.join(base.__name__ for base in thing.__bases__)}"
    return f"{name}{signature(thing)}"


def test_the_public_interface_is_as_released():
    lines = [describe(*named) for named in public_things()]
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        lines.append(f"structest {name} {' '.join('/'.join(p.opts) for p in command.params)}")
    snapshot = Path(__file__).with_name("public_interface.txt")
    if os.getenv("STRUCTEST_UPDATE_SNAPSHOT"):
        snapshot.write_text("\n".join(lines) + "\n", encoding="utf-8")
    assert lines == snapshot.read_text(encoding="utf-8").splitlines()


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
