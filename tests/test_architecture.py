import ast

import pytest
from conftest import ROOT

ALLOWED = {"core": {"core"}, **{name: {"core", name} for name in ("particles", "fokker_planck", "spde")}}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_go_one_way(package):
    files = list((ROOT / "pulsons" / package).resolve().rglob("*.py"))
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith("pulsons."):
                        assert name.split(".")[1] in ALLOWED[package] | {"__version__"}, (path, name)


def test_nothing_evaluates_text():
    for package in ("core", "lab", "particles", "fokker_planck", "spde"):
        for path in (ROOT / "pulsons" / package).resolve().rglob("*.py"):
            calls = (node.func for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
            names = {getattr(each, "id", getattr(each, "attr", "")) for each in calls}
            assert not names & {"eval", "exec", "sympify", "parse_expr", "lambdify"}, path


def test_import_and_help_load_nothing_heavy(run):
    imported = run("-X", "importtime", "-m", "pulsons", "--help")
    assert "fokker-planck" in imported.stdout
    for heavy in ("mpi4py", "dolfinx", "numba", "llvmlite", "sympy"):
        assert heavy not in imported.stderr


def test_every_public_name_exists():
    import pulsons

    assert all(getattr(pulsons, name) is not None for name in pulsons.__all__)
