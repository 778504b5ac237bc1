import dataclasses
import inspect
import json
import re
import zipfile

import numpy as np
import pytest

import jaxrom
from benchmarks import user_models
from jaxrom.compat.migrations import VERSION
from jaxrom.files.schema import SCHEMA
from tests.helpers import ROOT, assert_near, finish, start_python

FIXTURE = ROOT / "tests" / "data" / "version-1.jaxrom"


def test_bit_identical_in_a_new_process(trained, tmp_path):
    trained.save(tmp_path / "tube.jaxrom")
    code = "import sys, jaxrom; print(jaxrom.load(sys.argv[1]).solve(0.63).state.tobytes().hex())"
    child = start_python(code, tmp_path / "tube.jaxrom")
    assert jaxrom.load(tmp_path / "tube.jaxrom").report == trained.report
    assert finish(child).strip() == trained.solve(0.63).state.tobytes().hex()
    assert [path.name for path in tmp_path.iterdir()] == ["tube.jaxrom"]


@pytest.mark.quick
def test_version_1_still_opens():
    rom = jaxrom.load(FIXTURE)
    solution = rom.solve(0.5)
    assert jaxrom.relative_error(solution.state, rom.model.solve(0.5).state) < 0.01
    assert solution.ok and solution.indicator > 0 and solution.error_estimate > 0
    assert_near(rom.solve(0.6).state, rom.model.solve(0.6).state, 1e-12)


OLD_FILES = sorted((ROOT / "tests" / "data").glob("version-*/*.jaxrom"))


@pytest.mark.parametrize("path", OLD_FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_old_files_give_the_answers_that_they_gave(path, tmp_path):
    """Commits b9965e4 and a65cfc7 wrote these files and answers. Never write them again."""
    with np.load(path.with_name("answers.npz")) as stored:
        then = {key.split("/")[1]: stored[key] for key in stored if key.startswith(f"{path.stem}/")}
    jaxrom.load(path).save(tmp_path / "again")
    rom = jaxrom.load(tmp_path / "again")
    assert np.array_equal(rom.members, then.pop("members"))
    times = None if rom.steady else [0.37 * rom.final_time]
    now = [rom.solve(mu, times=times) for mu in then.pop("mu")]
    for name, wanted in then.items():
        found = np.array([getattr(solution, name) for solution in now])
        np.testing.assert_allclose(
            found, wanted, rtol=0, atol=1e-6 * np.abs(wanted).max(), err_msg=name
        )


@pytest.mark.quick
@pytest.mark.parametrize(("version", "types"), [(1, 22), (2, 47)])
def test_the_fixtures_hold_every_record_of_their_version(version, types):
    paths = [path for path in OLD_FILES if path.parent.name == f"version-{version}"]
    texts = (zipfile.ZipFile(path).read("description.json").decode() for path in paths)
    assert len(set(re.findall(r'"type": "(\w+)"', "".join(texts)))) == types


@pytest.mark.quick
def fields(kind):
    return [field.name for field in dataclasses.fields(kind)]


def test_the_schema_holds_every_attribute_and_is_the_one_in_the_manual():
    rows = re.findall(
        r"^\| `(\w+)` \|(.*)\|$",
        (ROOT / "docs" / "file-format.md").read_text().split("## Records")[1],
        re.MULTILINE,
    )
    written = {name: set(re.findall(r"`(\w+)`", text)) for name, text in rows}
    for name, text in rows:
        if like := re.match(r" as `(\w+)`", text):
            written[name] = written[name] - {like[1]} | written[like[1]]
    assert set(written) == set(SCHEMA)
    for name, (kind, keys, make) in SCHEMA.items():
        assert set(keys.values()) == set(
            inspect.signature(make).parameters if make else fields(kind)
        )
        assert set(keys) == written[name], name


def test_every_kind_of_part_survives(burgers, burgers_dictionary, tmp_path):
    import equinox as eqx
    import jax

    for space in (
        jaxrom.Pod(burgers_dictionary, rank=3),
        jaxrom.LocalDictionary(burgers_dictionary, burgers, nearest=2),
    ):
        rom = jaxrom.Rom(burgers, space, jaxrom.Huber(0.1, max_steps=7), ridge=1e-3)
        rom.save(tmp_path / "rom")
        loaded = jaxrom.load(tmp_path / "rom")
        assert jax.tree.structure(loaded) == jax.tree.structure(rom) and eqx.tree_equal(loaded, rom)


def rewritten(path, change):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(path, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(entry, old.read(entry)))


@pytest.mark.quick
def test_damaged_and_newer_files(tmp_path):
    path, data = tmp_path / "bad.jaxrom", FIXTURE.read_bytes()
    middle = len(data) // 2
    for damaged in (
        b"",
        b"text",
        data[:middle],
        data[:middle] + b"\xff" * 64 + data[middle + 64 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, altered"):
            jaxrom.load(path)
    rewritten(path, lambda entry, data: data[:-1] + b"\1" if "snapshots" in entry else data)
    with pytest.raises(ValueError, match="checksum"):
        jaxrom.load(path)
    rewritten(
        path,
        lambda e, d: (
            json.dumps(json.loads(d) | {"version": VERSION + 1}) if e.endswith("json") else d
        ),
    )
    with pytest.raises(ValueError, match="Upgrade"):
        jaxrom.load(path)


def test_own_model_is_needed_and_checked(tmp_path):
    path, model = tmp_path / "traffic.jaxrom", user_models.traffic(32)
    rom = jaxrom.interpolate(model, model.parameters.lattice(2))
    rom.save(path)
    assert_near(jaxrom.load(path, model).solve([1, 0.6]).state, rom.solve([1, 0.6]).state, 0)
    with pytest.raises(ValueError, match="your own model"):
        jaxrom.load(path)
    changed = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: mu[0] * u * (1.001 - u), "density"),
        model.grid,
        model.initial,
        {"speed": (0.8, 1.2), "jam": (0.5, 0.7)},
        final_time=0.4,
        steps=model.steps,
    )
    with pytest.raises(ValueError, match=r"residual .* differs"):
        jaxrom.load(path, changed)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        rom.save(tmp_path / "missing" / "rom")


def test_resumed_training_equals_uninterrupted(tmp_path):
    model, members = jaxrom.problems.advection(100), [0.3, 0.35, 0.4, 0.5]
    whole = jaxrom.train(model, members, checkpoint=tmp_path)
    lost, cut, *kept = sorted(tmp_path.iterdir())
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:50])
    stamps = [path.stat().st_mtime_ns for path in kept]
    resumed = jaxrom.train(model, members, checkpoint=tmp_path)
    assert np.array_equal(resumed.solve(0.43).state, whole.solve(0.43).state)
    assert [path.stat().st_mtime_ns for path in kept] == stamps and len(kept) == 2
