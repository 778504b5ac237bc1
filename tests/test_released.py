"""A program written against a release keeps working. Each JSON was made at its commit."""

import dataclasses
import inspect
import json

import numpy as np
import pytest

import jaxrom
from tests.helpers import ROOT
from tests.surface import arguments, flags, resolve

pytestmark = pytest.mark.quick
RELEASES = {
    commit: json.loads((ROOT / "tests" / "data" / f"released-{commit}.json").read_text())
    for commit in ("b9965e4", "a65cfc7")
}
FIRST = RELEASES["b9965e4"]
# The budget of 20 refused ten parameters. By default it now grows with them, and is never less.
FIRST["calls"]["train"][3] = ["max_members", "KEYWORD_ONLY", "None"]
FIRST["flags"]["train"]["--max-members"][1] = None
# `train` takes one source as before, or several files.
FIRST["flags"]["train"]["source"][0] = "+"
# What was required may be left out, and `path` is a keyword beside `source`. The released spelling
# and default are run in `test_read_snapshots_by_its_released_names`.
FIRST["calls"]["read_snapshots"][:2] = [
    ["source", "POSITIONAL_OR_KEYWORD", "None"],
    ["parameters", "POSITIONAL_OR_KEYWORD", "None"],
    ["path", "KEYWORD_ONLY", "None"],
]
FIRST["calls"]["read_snapshots"][6] = ["fields", "KEYWORD_ONLY", "None"]


def pinned(part):
    return [
        pytest.param(name, then, id=f"{commit}-{name}")
        for commit, release in RELEASES.items()
        for name, then in release[part].items()
    ]


@pytest.mark.parametrize(("path", "then"), pinned("calls"))
def test_released_calls_mean_the_same(path, then):
    found = resolve(path)
    now = arguments(found.__init__ if inspect.isclass(found) else found)
    by_place = [argument for argument in then if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_place)] == by_place
    assert all(argument in now for argument in then)
    assert all(argument[2] != "required" for argument in now if argument not in then)


def test_read_snapshots_by_its_released_names(tmp_path):
    values = np.arange(12.0).reshape(3, 4)
    np.savez(tmp_path / "runs.npz", density=values, a=[1, 2, 3])
    rows = [f"{a + 1},{x},{values[a, x]},7" for a in range(3) for x in range(4)]
    (tmp_path / "runs.csv").write_text("\n".join(["a,x,u,unused", *rows]))
    for name, options in {"runs.npz": {"variable": "density"}, "runs.csv": {}}.items():
        found = jaxrom.read_snapshots(path=tmp_path / name, parameters=["a"], **options)
        assert found.fields == ("u",)
        np.testing.assert_array_equal(found.values[0, :, 0], values)


@pytest.mark.parametrize(("name", "then"), pinned("attributes"))
def test_released_attributes_exist(name, then):
    kind = getattr(jaxrom, name)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    stored = {field.name for field in fields} | set(inspect.get_annotations(kind))
    assert [a for a in then if a not in stored and not hasattr(kind, a)] == []


@pytest.mark.parametrize(("name", "then"), pinned("statuses"))
def test_released_statuses_keep_their_codes(name, then):
    assert jaxrom.Status[name].value == then


@pytest.mark.parametrize(("command", "then"), pinned("flags"))
def test_released_flags_mean_the_same(command, then):
    now = flags()[command]
    assert {flag: now.get(flag) for flag in then} == then
    assert not any(required for flag, (*_, required) in now.items() if flag not in then)
