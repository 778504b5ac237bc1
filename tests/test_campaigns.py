"""Campaigns on a stand-in solver: the record, failures, refusals, and the choice of runs."""

import shlex
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from jaxrom.campaigns.template import Template
from jaxrom.cli.main import main
from jaxrom.studies.suggestion import first_points, spread_points
from jaxrom.training.scores import over_variation
from tests import stand_in
from tests.helpers import assert_near
from tests.stand_in import BOX, COMMAND, X, campaign, exact, starts, table
from tests.test_solver_runs import DATA

FAILING = """
if place == 0.7 and height == 2: print("it diverged"); sys.exit(3)
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("campaign")
    return root, campaign(root, FAILING).run(9)


def test_the_folder_is_the_record(study):
    root, rom = study
    rows, folder = table(root), root / "study"
    assert [row["status"] for row in rows].count("done") == len(rom.members) == 8
    assert sorted(starts(root)) == sorted((float(x["place"]), float(x["height"])) for x in rows)
    assert rows[3]["reason"] == "exit code 3"
    assert (folder / "failed/run004/jaxrom.log").read_text() == "it diverged\n"
    runs = jaxrom.read_snapshots(str(folder / "runs/*/u.csv"), folder / "runs.csv")
    assert_near(runs.values[0, :, 0], [exact(*mu) for mu in rom.members], 1e-12)
    saved = jaxrom.load(folder / "rom.jaxrom")
    assert over_variation(saved.solve([0.45, 1.3]).state[0], exact(0.45, 1.3)) < 0.05
    assert [(x["run"], x["runs"]) for x in table(root, "errors.csv")] == [
        ("run008", "6"),
        ("run009", "6"),
    ]


def test_a_second_start_repeats_only_what_was_deleted(study, tmp_path):
    root, rom = study
    shutil.copytree(root / "study", tmp_path / "study")
    shutil.rmtree(tmp_path / "study/runs/run002")
    before = len(starts(root))
    again = jaxrom.Campaign(root / "case", COMMAND, BOX, tmp_path / "study").run(9)
    assert starts(root)[before:] == [(0.3, 2.0)]
    (root / "ledger").write_text("".join(f"began {a} {b}\n" for a, b in starts(root)[:before]))
    assert_near(again.solve([0.5, 1.5]).state, rom.solve([0.5, 1.5]).state, 1e-12)


def test_a_spreadsheets_copy_of_the_table_is_read_and_a_total_is_no_run(study, tmp_path):
    root, rom = study
    path = shutil.copytree(root / "study", tmp_path / "study") / "runs.csv"
    again = jaxrom.Campaign(root / "case", COMMAND, BOX, path.parent)
    path.write_text(text := path.read_text().replace(",", "; ") + ";;;;\n")
    with again._opened() as rounds:
        assert_near(rounds.record.points("done"), rom.members, 1e-12)
    path.write_text(text + "Total;4.5;13.5;;\n")
    with pytest.raises(ValueError, match="the row of Total"):
        again.run(9)


def test_a_changed_or_busy_campaign_is_refused(study, tmp_path):
    root, _ = study
    changed = shutil.copytree(root / "case", tmp_path / "case")
    (changed / "notes.txt").write_text("new")
    for what, *parts in (
        ("template", changed, COMMAND, BOX),
        ("command", root / "case", [*COMMAND, "fast"], BOX),
        ("parameters", root / "case", COMMAND, BOX | {"height": (1, 3)}),
    ):
        with pytest.raises(ValueError, match=f"The {what} changed"):
            jaxrom.Campaign(*parts, root / "study").run(12)
    same = jaxrom.Campaign(root / "case", COMMAND, BOX, root / "study")
    with same._opened(), pytest.raises(OSError, match="Another campaign"):
        same.run(12)
    with pytest.raises(FileExistsError, match="no campaign"):
        jaxrom.Campaign(root / "case", COMMAND, BOX, changed).run()
    assert len(table(root)) == 9


@pytest.mark.parametrize(
    ("command", "box", "said"),
    [
        ("solver > log", BOX, "without a shell"),
        ("no-such-solver", BOX, "no program"),
        ("true &&", BOX, "empty"),
        ("true", {"place": (0, 1)}, r"input.txt has \{\{height\}\}"),
        ("true", BOX | {"width": (0, 1)}, r"Neither .* has \{\{width\}\}"),
        ("true {{status}}", BOX | {"status": (0, 1)}, "column of the record"),
    ],
)
def test_mistakes_are_found_before_any_run(command, box, said, tmp_path):
    with pytest.raises((ValueError, OSError), match=said):
        jaxrom.Campaign(stand_in.template(tmp_path), command, box, tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_a_template_with_results_is_refused(tmp_path):
    case = shutil.copytree(next((DATA / "su2/euler").iterdir()), tmp_path / "case")
    with pytest.raises(ValueError, match="holds a solver's results"):
        jaxrom.Campaign(case, "true {{a}}", {"a": (0, 1)}, tmp_path / "study")


def test_a_broken_setup_stops_at_once_and_may_be_mended(tmp_path):
    with pytest.raises(RuntimeError, match=r"(?s)All 7 runs failed.*exit code 1.*NameError"):
        campaign(tmp_path, "undefined").run()
    with pytest.raises(RuntimeError, match="no results"):
        campaign(tmp_path, "sys.exit()").run()
    with pytest.raises(ValueError, match="must be one of u"):
        campaign(tmp_path).run(tolerance={"drag": 1e-4})
    assert len(starts(tmp_path)) == 7 + 7 + 2


def test_runs_that_hang_or_blow_up_are_set_aside(tmp_path):
    trouble = f"""
if (place, height) == (0.3, 1): exec({stand_in.ESCAPING!r}); time.sleep(300)
if (place, height) == (0.7, 1): height = 1e9
if (place, height) == (0.7, 2): height = math.nan
"""
    with campaign(tmp_path, trouble, timeout=1.5)._opened() as rounds:
        rounds.explore(7)
    reasons = [row["reason"] for row in table(tmp_path)]
    assert reasons[:3] == ["no end after 1.5 s", "", "u diverged"] and not any(reasons[4:])
    assert "not a finite number" in (tmp_path / "study/runs.csv").read_text().splitlines()[4]
    assert len([*tmp_path.glob("study/failed/*")]) == 3 and not stand_in.processes(tmp_path)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["utf-8", "cp1252"]))
def test_a_template_keeps_every_other_byte(tmp_path_factory, value, encoding):
    root, text = tmp_path_factory.mktemp("template"), "é { {x}}\r\nv={{v}}; $(ls)\r\n"
    (root / "case/in").mkdir(parents=True)
    (root / "case/in/a b").write_bytes(text.encode(encoding))
    (root / "case/mesh").write_bytes(b"\0{{v}}")
    (own := Template(root / "case", "a '{{v}}; b' && c", ["v"])).copy_to(root / "run", {"v": value})
    assert (root / "run/in/a b").read_bytes().decode(encoding) == text.replace("{{v}}", repr(value))
    assert (root / "run/mesh").read_bytes() == b"\0{{v}}"
    assert own.commands_at({"v": value}) == [["a", f"{value!r}; b"], ["c"]]


@pytest.mark.parametrize("size", [1, 2, 5])
def test_first_points_span_the_box_and_later_ones_shun_failures(size):
    box = jaxrom.Parameters({f"p{n}": jaxrom.Log(1, 100) if n else (-1, 1) for n in range(size)})
    points = first_points(box, 3)
    assert_near([points.min(axis=0), points.max(axis=0)], [box.lower, box.upper], 1e-15)
    tried = np.asarray(box.sample(40))
    found = spread_points(box, 6, tried[tried[:, 0] < 0.3], tried[tried[:, 0] >= 0.3], 0)
    assert len(np.unique(found, axis=0)) == 6 and found[:, 0].max() < (0.4 if size < 5 else 0.7)


def bending(places):
    """It changes fast only above 0.7."""
    values = [np.sin(3 * X) * (1 + np.sin(40 * max(m - 0.7, 0) ** 1.5)) + m for m in places]
    return jaxrom.Snapshots(values, {"m": places}, axes="member x")


@pytest.mark.filterwarnings("ignore:There are no coordinates")
def test_suggested_runs_beat_evenly_spread_ones(run, tmp_path):
    rom = jaxrom.train(bending(np.linspace(0, 1, 9)))
    points = jaxrom.suggest(rom, 4)
    assert points.shape == (4, 1) and np.sum(points > 0.62) >= 3
    even, larger = (
        jaxrom.train(bending(np.linspace(0, 1, 13))),
        jaxrom.extend(rom, bending(points[:, 0])),
    )
    truth = bending(tests := np.linspace(0, 1, 101)).values[0]
    own, other = (np.abs(jaxrom.sweep(x, tests).outputs - truth).max() for x in (larger, even))
    assert len(larger.members) == 13 and own < other / 1.5
    rom.save(path := tmp_path / "rom")
    found = run(f"suggest {path} -n 3 --vary m=0:0.5 --avoid 0.06 -o {tmp_path / 'next.csv'}")
    assert_near(np.loadtxt(tmp_path / "next.csv", skiprows=1), np.ravel(found["points"]), 1e-15)
    assert 0.125 < np.min(found["points"]) < np.max(found["points"]) < 0.5
    with pytest.raises(ValueError, match="Run your solver there"):
        jaxrom.extend(rom, points)


@pytest.mark.slow
def test_any_rom_has_suggestions(trained, burgers, burgers_dictionary):
    for rom in (trained, jaxrom.Rom(burgers, jaxrom.Pod(burgers_dictionary, rank=3))):
        points = jaxrom.suggest(rom, 3)
        every = np.sort(np.r_[points, rom.members].ravel())
        assert np.diff(every).min() > 0.02 and every[0] >= 0 and every[-1] <= 1


@pytest.mark.slow
def test_su2s_runs_extend_a_rom_as_if_it_had_had_them(run, tmp_path):
    *first, last = sorted(map(str, (DATA / "su2/euler").iterdir()))
    run(f"train {' '.join(first)} -o {tmp_path / 'a'}")
    run(f"extend {tmp_path / 'a'} {last} -o {tmp_path / 'b'}")
    whole = jaxrom.train(jaxrom.read_snapshots(DATA / "su2/euler"))
    again = jaxrom.extend(jaxrom.load(tmp_path / "b"), last)  # It replaces itself.
    mu = np.mean(whole.members[1:], axis=0)
    for rom in (jaxrom.load(tmp_path / "b"), again):
        assert len(rom.members) == len(whole.members)
        loads = [jaxrom.surface(x, x.solve(mu)).lift for x in (rom, whole)]
        assert_near(*loads, 1e-6)


@pytest.mark.slow
def test_one_command_meets_a_tolerance_at_fresh_points(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    line = ["campaign", str(stand_in.template(tmp_path)), "--command", shlex.join(COMMAND)]
    line += ["--vary", "place=0.3:0.7", "height=1:2", "--workers", "3", "-o", f"{tmp_path}/study"]
    assert main([*line, "--tolerance", "1e-9", "--max-runs", "8"]) == 1
    assert "not confirmed" in (said := capsys.readouterr().err) and "error from 7 runs: u" in said
    assert main([*line, "--tolerance", "0.02", "--max-runs", "40"]) == 0
    rom = jaxrom.load(tmp_path / "study/rom.jaxrom")
    points = np.asarray(rom.parameters.sample(30, seed=7))
    pairs = zip(jaxrom.sweep(rom, points).outputs, points, strict=True)
    assert np.quantile([over_variation(u[0], exact(*mu)) for u, mu in pairs], 0.9) < 0.02
    assert len(starts(tmp_path)) == len(rom.members) < 30 and "on tolerance" in str(rom.report)
