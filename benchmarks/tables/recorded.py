"""Read benchmarks/recorded, and write its numbers as the manual shows them."""

import json
from pathlib import Path

ROOT = Path(__file__).parents[2]
RECORDED = ROOT / "benchmarks" / "recorded"


def rows(*names, having="case"):
    found = (json.loads((RECORDED / f"{name}.json").read_text())["rows"] for name in names)
    return [row for own in found for row in own if having in row]


def by_case(*names):
    return {row["case"]: row for row in rows(*names, having="median")}


def rounded(value):
    """Two digits, written out."""
    value = float(f"{value:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:.10f}".rstrip("0").rstrip(".")


def slashed(*values):
    return " / ".join(map(rounded, values))


def duration(seconds):
    return f"{rounded(seconds)} s" if seconds >= 0.1 else f"{rounded(1e3 * seconds)} ms"


def percent(*values):
    return " / ".join(f"{rounded(100 * value)}%" for value in values)


def errors(row, prefix=""):
    return percent(row[f"{prefix}median"], row[f"{prefix}worst"])
