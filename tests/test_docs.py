"""The examples and the manual's snippets run, and say what they claim to."""

import re
import runpy

import pytest
from conftest import ROOT

from pulsons import Scenario
from pulsons.core.model import registry
from pulsons.lab.runs import TABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in ("KERNELS", "POTENTIALS", "FIELDS"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))


@pytest.mark.parametrize(
    ("name", "verdicts"), [("particles_against_fokker_planck", 1), ("particles_against_grid", 1), ("own_kernel", 2)]
)
def test_examples(name, verdicts, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.count("agree: True") == verdicts


def test_the_particle_filter_beats_an_ensemble_without_data(capsys):
    runpy.run_path(str(ROOT / "examples" / "particle_filter.py"))
    filtered, free = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert filtered < 0.6 * free


def test_the_mpi_example(run, tmp_path):
    out = run(ROOT / "examples" / "sweep_under_mpi.py", ranks=2).stdout
    assert out.count("beta") == 1 and len((tmp_path / "crossings.csv").read_text().splitlines()) == 9


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or blocks(page, "toml")], ids=lambda page: page.name
)
def test_snippets(page, tmp_path, capsys):
    """A page's Python blocks are one script. A `print(...)  # text` line must print something that starts so."""
    (tmp_path / "page.py").write_text(script := "\n".join(blocks(page, "python")))
    runpy.run_path("page.py")
    printed = capsys.readouterr().out.splitlines()
    for promised in re.findall(r"^print\(.*\)  # (.*)$", script, re.MULTILINE):
        assert any(line.startswith(promised) for line in printed), (promised, printed)
    for text in blocks(page, "toml"):
        (tmp_path / "page.toml").write_text(text)
        assert Scenario(tmp_path / "page.toml").t_end > 0


def test_every_setting_is_documented_and_links_resolve():
    formats = (ROOT / "docs" / "formats.md").read_text()
    assert [key for table in TABLES.values() for key in table.model_fields if f"`{key}`" not in formats] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
