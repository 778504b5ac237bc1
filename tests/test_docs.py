import re
import shlex

import jax
import pytest

import jaxrom
from benchmarks.solvers import openfoam
from benchmarks.tables import BLOCK, PAGES, TABLES, filled
from benchmarks.tables.recorded import rows
from benchmarks.tables.speed import MESH_CASES, PEER_CASES, best_of_each_family
from jaxrom.cli.main import main
from tests.helpers import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def case(page):
    long = page.stem in ("tutorial", "settings", "own-equation", "own-solver", "meshes", "in-time")
    long |= page.stem in ("campaigns", "shapes")
    return pytest.param(page, marks=[pytest.mark.slow] * long, id=page.name)


GALLERY = ROOT / "docs" / "gallery.md"


@pytest.mark.parametrize("page", [case(p) for p in PAGES if blocks(p, "python") and p != GALLERY])
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), names)
    assert names["jaxrom"] is jaxrom


def test_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # The flags belong to the suite.
    (block,) = blocks(ROOT / "docs" / "cli.md", "sh")
    for line in block.splitlines():
        assert main(line.split()[1:]) == 0, line


@pytest.mark.live
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("solver", ["su2", "openfoam", "anuga"])
def test_a_solvers_guide_works_as_typed(solver, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setenv("WM_PROJECT_DIR", openfoam._ENVIRONMENT["WM_PROJECT_DIR"])
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks(ROOT / "docs" / f"{solver}.md", "sh")).splitlines():
        assert main(words := shlex.split(line)[1:]) == 0, line
        assert "-o" not in words or (tmp_path / words[words.index("-o") + 1]).exists()
    said = capsys.readouterr()
    assert "failed: 0" in said.out and "warning" not in said.err
    assert re.search(r"choice: (Huber fit|march of the law)", said.out)


def test_tables_are_the_recorded_results():
    texts = [page.read_text() for page in PAGES]
    assert sorted(found[2] for text in texts for found in BLOCK.finditer(text)) == sorted(TABLES)
    assert list(map(filled, texts)) == texts


@pytest.mark.parametrize("case", PEER_CASES)
def test_the_recorded_results_bear_out_the_manuals_claim_on_peers(case):
    ours, *others = rows(f"peers-{case}")
    faster = [row for row in others if row["ms"] < ours["ms"]]
    assert ours["family"] == "jaxrom" and faster
    assert all(row[key] > ours[key] for row in faster for key in ("median", "to_converged"))


@pytest.mark.parametrize("case", MESH_CASES)
def test_the_recorded_results_bear_out_the_manuals_claim_on_peers_on_meshes(case):
    ours, *others = best_of_each_family(case)
    assert ours["family"] == "jaxrom" and len(others) == 4
    assert all(row["median"] > ours["median"] for row in others)
    assert any(row["worst"] < ours["worst"] for row in others) == (case == "rae")


@pytest.mark.slow
def test_the_gallery_poses_every_problem(tmp_path, monkeypatch):
    """Only the first is trained here. `benchmarks.pictures` trains them all."""
    monkeypatch.chdir(tmp_path)
    (helper, *problems), names, shown = blocks(GALLERY, "python"), {}, []
    exec(helper + problems[0], names)
    assert (tmp_path / "advection.png").is_file()

    def check(name, model, members, point):
        unit = model.parameters.unit(model.parameters.vector(point))
        assert model.origin[0] == name and 0 < unit.min() <= unit.max() < 1
        shown.append(name)

    exec("\n".join(problems), names | {"show": check})
    assert sorted(shown) == sorted(jaxrom.problems.__all__)


def test_the_reference_lists_the_whole_api():
    listed = re.findall(r"^::: jaxrom\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(jaxrom.__all__)
