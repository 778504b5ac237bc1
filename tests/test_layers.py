import ast

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.quick
LAYERS = ["core", "geometry", "minimisers", "models", "problems", "spaces", "rom", "alignment"]
LAYERS += ["training", "studies", "compat", "files", "campaigns", "plots", "viewer", "cli"]
UNAWARE = {("models", "minimisers"), ("spaces", "minimisers"), ("spaces", "problems")}
UNAWARE |= {(layer, "problems") for layer in ("rom", "alignment", "training", "studies")}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("jaxrom."))


def test_imports_go_only_downward():
    files = list((ROOT / "jaxrom").glob("*/**/*.py"))
    layers = [path.relative_to(ROOT).parts[1] for path in files]
    assert set(layers) == set(LAYERS)
    for path, own in zip(files, layers, strict=True):
        for layer in imported_layers(path):
            assert LAYERS.index(layer) <= LAYERS.index(own), (path, layer)
            assert (own, layer) not in UNAWARE, (path, layer)
