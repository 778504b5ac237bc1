import re

import jax
import pytest

import jaxrom
from jaxrom.cli.main import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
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


def test_the_reference_lists_the_whole_api():
    listed = re.findall(r"^::: jaxrom\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(jaxrom.__all__)
