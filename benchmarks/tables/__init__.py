"""The manual's tables, from the results in benchmarks/recorded.

    python -m benchmarks.tables [NAME ...]

That records results/NAME.json, and then rewrites each block that opens with `<!-- table: name -->`.
"""

import re

from benchmarks.tables import accuracy, speed
from benchmarks.tables.recorded import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
TABLES = {table.__name__: table for table in (*accuracy.TABLES, *speed.TABLES)}


def filled(text):
    """A page with its tables written afresh."""

    def block(found):
        head, *body = (f"| {' | '.join(map(str, row))} |\n" for row in TABLES[found[2]]())
        rule = "|---" * (head.count("|") - 1) + "|\n"
        return "".join([found[1], "\n", head, rule, *body, "\n", found[3]])

    return BLOCK.sub(block, text)
