"""The commands that add runs: by driving the solver, or by saying where and taking them back."""

import contextlib
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from jaxrom.campaigns import extension
from jaxrom.campaigns.campaign import Campaign
from jaxrom.campaigns.record import FAILED, FOLDERS
from jaxrom.cli.commands import report_of
from jaxrom.cli.inputs import check_output, point_from, rom_from, snapshots_from
from jaxrom.files.sources.run import extra
from jaxrom.files.tables import write_columns
from jaxrom.files.text import is_number
from jaxrom.models.parameters import Log
from jaxrom.studies import suggestion


def _box(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    found: dict[str, tuple[float, float]] = {}
    for text in texts:
        name, _, bounds = text.partition("=")
        try:
            lower, upper = map(float, bounds.removesuffix(":log").split(":"))
        except ValueError:
            raise ValueError(
                f"--vary takes NAME=LOW:HIGH, as mach=0.7:0.85; got {text!r}."
            ) from None
        found[name] = Log(lower, upper) if bounds.endswith(":log") else (lower, upper)
    if len(found) < len(texts):
        twice = Counter(text.partition("=")[0] for text in texts).most_common(1)[0][0]
        raise ValueError(f"--vary names {twice} twice. Name it once.")
    return found


def _tolerance(texts: Sequence[str] | None) -> float | dict[str, float] | None:
    pairs = [text.rpartition("=") for text in texts or ()]
    named = all(name for name, _, _ in pairs)
    if not all(is_number(x) for _, _, x in pairs) or not (named or len(pairs) == 1):
        raise ValueError(f"--tolerance takes one number, or NAME=NUMBER for each; got {texts}.")
    return ({name: float(x) for name, _, x in pairs} or None) if named else float(pairs[0][2])


def campaign(options: Namespace) -> dict[str, object]:
    """Run your solver at the points that the ROM needs, until a tolerance or a budget."""
    with contextlib.ExitStack() as leaving:
        executor = None
        if address := options.dask:
            where = {"scheduler_file" if Path(address).is_file() else "address": address}
            client = extra("distributed", "dask", "--dask").Client(**where)
            executor = leaving.enter_context(client).get_executor()
        same = {
            key: getattr(options, key) for key in ("workers", "timeout", "fields", "steady", "seed")
        }
        same |= {"warm_start": not options.cold, "law": not options.no_law, "progress": True}
        parts = options.template, options.command, _box(options.vary), options.output, executor
        rom = Campaign(*parts, **same).run(options.max_runs, _tolerance(options.tolerance))
    report, folder = report_of(rom.report), Path(options.output)
    counts = {"runs": len(rom.members), "failed": len([*folder.glob(f"{FOLDERS[FAILED]}/*")])}
    return (
        {"ok": report["stopped"] != "budget", "file": str(folder / "rom.jaxrom")} | counts | report
    )


def suggest(options: Namespace) -> dict[str, object]:
    """Give the most useful points to run next."""
    check_output(options.output, (".csv",), options.source)
    rom = rom_from(options)
    avoid = [point_from(text, rom.parameters) for text in options.avoid or ()]
    given: dict = {"box": _box(options.vary or ()), "avoid": avoid, "seed": options.seed}
    points = suggestion.suggest(rom, options.count, **given)
    if options.output:
        write_columns(options.output, dict(zip(rom.parameters.names, points.T, strict=True)))
    return {"parameters": rom.parameters.names, "points": points, "file": options.output}


def extend(options: Namespace) -> dict[str, object]:
    """Train a ROM again, on its own runs and further ones."""
    check_output(options.output, (), *options.runs, *(options.parameters or ()))
    rom = rom_from(options)
    runs = snapshots_from(options.runs, options, rom.parameters.names)
    (larger := extension.extend(rom, runs, checkpoint=options.checkpoint)).save(options.output)
    result = {"added": runs.described(), "file": options.output, "members": larger.members}
    return result | report_of(larger.report)
