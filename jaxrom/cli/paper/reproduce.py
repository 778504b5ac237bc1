"""Every experiment of the paper, as figures and tables."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from jaxrom.cli.paper import advection, shocks

_EXPERIMENTS = (
    advection.norms,
    advection.greedy_search,
    advection.five_methods,
    shocks.burgers_times,
    shocks.burgers_dictionaries,
    shocks.euler_strategies,
    shocks.nozzle,
)


def _markdown(name: str, rows: list[dict[str, object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        return (
            "| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    lines = [line(rows[0]), line(["---"] * len(rows[0])), *(line(row.values()) for row in rows)]
    return "\n".join([f"## {name}", "", *lines, ""])


def reproduce(options: Namespace) -> dict[str, object]:
    """Run the experiments of Abgrall, Amsallem and Crisovan, and write figures and tables."""
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    tables = {}
    for experiment in _EXPERIMENTS:
        print(experiment.__doc__, file=sys.stderr)
        figures, rows = experiment({} if options.cells is None else {"cells": options.cells})
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png", dpi=110)
        if rows:
            tables[experiment.__name__] = rows
    (folder / "tables.json").write_text(json.dumps(tables, indent=1))
    (folder / "tables.md").write_text("\n".join(_markdown(*table) for table in tables.items()))
    return {"folder": str(folder), "files": sorted(path.name for path in folder.iterdir())}
