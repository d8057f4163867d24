"""Rules of the source tree that docs/architecture.md states."""

import ast
import inspect
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import pytest

import diffrax_sig as dsig

from .release.record import MODULES

ROOT = Path(dsig.__file__).parent
LAYERS = [
    "tracing",
    "backend",
    "signature",
    "brownian",
    "stepping",
    "solvers",
    "control",
    "baselines",
    "equations",
    "observe",
    "events",
    "engine",
    "diagnostics",
    "simulation",
    "studies",
    "estimation",
    "filter",
    "mcmc",
    "models",
]
# The shared utilities lie under every layer, and the two entry points over them.
HEIGHTS = {name: i for i, name in enumerate([*LAYERS, "__init__", "__main__"], start=1)}


def imports():
    """(importing module, imported name) for the whole package, as tuples of parts."""
    for file in ROOT.rglob("*.py"):
        module = file.relative_to(ROOT.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, tuple(x.name.split("."))) for x in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = module[: -node.level] if node.level else ()
                source = (*base, *(node.module.split(".") if node.module else ()))
                yield from ((module, (*source, x.name)) for x in node.names)


def test_imports_only_go_down_the_layers():
    height = lambda parts: HEIGHTS.get(parts[1], 0)
    internal = [(a, b) for a, b in imports() if b[0] == "diffrax_sig"]
    assert len(internal) > 100
    assert [(a, b) for a, b in internal if height(b) > height(a)] == []


def test_another_folder_is_imported_through_its_face():
    crossing = [
        (a, b) for a, b in imports() if b[0] == a[0] and b[1] in LAYERS and a[1] != b[1]
    ]
    assert len(crossing) > 100
    assert [(a, b) for a, b in crossing if len(b) > 3] == []


def test_only_tracing_and_the_back_ends_see_a_jaxpr():
    files = (
        x for x in ROOT.rglob("*.py") if x.relative_to(ROOT).parts[0] not in LAYERS[:2]
    )
    assert [x.name for x in files if "jaxpr" in x.read_text(encoding="utf-8")] == []


def test_nothing_private_is_imported_from_other_packages():
    external = {name for _, name in imports() if name[0] != "diffrax_sig"}
    assert [name for name in external if any(x[0] == "_" for x in name[1:])] == []


def has_docstring(value):
    """By its source, since a dataclass or a NamedTuple makes up a `__doc__`."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
    return bool(ast.get_docstring(definition))


def test_a_docstring_that_is_made_up_does_not_count():
    class Module(eqx.Module):
        x: int

    class Tuple(NamedTuple):
        x: int

    assert Module.__doc__ and Tuple.__doc__
    assert not has_docstring(Module) and not has_docstring(Tuple)


@pytest.mark.parametrize("package", MODULES)
def test_public_names_are_documented(package):
    module = getattr(dsig, package) if package else dsig
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
    values = [getattr(module, name) for name in module.__all__]
    # Only a class or a function has a definition of its own to read.
    defined = [
        x for x in values if inspect.isclass(x) or inspect.isfunction(inspect.unwrap(x))
    ]
    ours = [x for x in defined if x.__module__.startswith("diffrax_sig")]
    assert ours and [x.__name__ for x in ours if not has_docstring(x)] == []


def test_the_citation_names_this_version():
    citation = (Path(__file__).parent.parent / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {dsig.__version__}\n" in citation


def test_importing_neither_configures_nor_starts_jax_nor_loads_an_extra():
    script = """
import sys, jax, diffrax
before = dict(jax.config.values)
import diffrax_sig
assert dict(jax.config.values) == before
assert not {"arviz", "blackjax", "matplotlib", "numpyro"} & set(sys.modules)
assert diffrax_sig.device_mesh(cpu_cores=3).size == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
