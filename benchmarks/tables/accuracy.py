"""The manual's tables, from the results in benchmarks/recorded.

    python -m benchmarks.tables [NAME ...]

That records results/NAME.json, and then rewrites each block that opens with `<!-- table: name -->`.
"""

import json
import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
RECORDED = ROOT / "benchmarks" / "recorded"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def rows(*names, having="case"):
    found = (json.loads((RECORDED / f"{name}.json").read_text())["rows"] for name in names)
    return [row for own in found for row in own if having in row]


def by_case(*names):
    return {row["case"]: row for row in rows(*names, having="median")}


def rounded(value):
    """Two digits, written out."""
    value = float(f"{value:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:.10f}".rstrip("0").rstrip(".")


def percent(*values):
    return " / ".join(f"{rounded(100 * value)}%" for value in values)


def errors(row, prefix=""):
    return percent(row[f"{prefix}median"], row[f"{prefix}worst"])


def middle(values):
    values = sorted(values)
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


def summary(label, name):
    """Over generated problems: the median of their medians, and the worst of all."""
    own = by_case(name).values()
    cells = percent(middle(r["median"] for r in own), max(r["worst"] for r in own))
    return [label.format(len(own)), cells, percent(middle(r["plain_median"] for r in own))]


def headline():
    found = by_case("textbook", "airfoil", "double_mach")
    yield "Problem: parameters, runs", "Median / worst error", "Plain interpolation"
    for case, label in {
        "burgers": "Burgers: 1, 5",
        "blast": "Colliding blast waves: 2, 16",
        "riemann6": "Any Riemann problem of a gas (`make demo`): 6, 40",
        "airfoil": "Transonic airfoil, 2D: 2, 16",
        "double_mach": "Double Mach reflection, 2D: 1, 8",
    }.items():
        yield label, errors(found[case]), percent(found[case]["plain_median"])
    yield summary("{} generated 1D problems: 1 to 6, up to 42", "generated-8000")
    yield summary("{} generated 2D problems: 1 to 3, up to 16", "planar-200")


def _in_one_dimension(name):
    yield "Problem", "First field", "Worst of 1,000", "Worst field", "Plain", "Estimate covers"
    for case, row in by_case(name).items():
        worst = f"{row['worst_field']}: {errors(row, 'its_')}"
        many, covers = percent(row["worst_of_many"]), f"{row['estimate_covers']:.1%}"
        yield case, errors(row), many, worst, errors(row, "plain_"), covers


def textbook():
    return _in_one_dimension("textbook")


def wider():
    return _in_one_dimension("wider")


def generated():
    yield "Command", "Problems: median / worst", "Plain", "Worse than plain", "Estimate covers"
    for command, name in {
        "moving_frame generated 8000 20": "generated-8000",
        "moving_frame generated_wider 8000 15": "generated_wider-8000",
        "fields generated 200 10": "planar-200",
    }.items():
        totals = rows(name, having="worse")[-1]
        least = min(row["estimate_covers"] for row in by_case(name).values())
        covers = f"{totals['estimate_covers']:.1%}; {least:.0%} on the worst problem"
        yield *summary(f"`{command}`", name), totals["worse"], covers


def fields():
    yield "Problem", "First field", "Worst field", "Plain", "Estimate covers"
    names = "airfoil ramp double_mach dam_break basin boxed_blast spot blast_3d"
    for case, row in by_case(*names.split()).items():
        covers = f"{row['estimate_covers']:.0%}"
        yield case, errors(row), percent(row["worst_field"]), errors(row, "plain_"), covers


def published():
    found = by_case("airfoil", "double_mach", "dam_break")
    burgers = max(row["rom"] for row in rows("burgers_2d", having="mu"))
    yield "Problem, and measure of the L2 error", "jaxrom", "Published"
    yield "airfoil: mean", percent(found["airfoil"]["mean_l2"]), "none for this family"
    at_angle = percent(found["double_mach"]["published_l2"][0])
    yield "double_mach: at the angle 0.225", at_angle, "about 9% from 16 runs (Nonino and Torlo)"
    mean = percent(found["dam_break"]["mean_l2"])
    yield "dam_break: mean over 101 frames", mean, "0.12% from 900 runs (OmniArch on PDEBench)"
    source = "0.80% (Ares de Parga, Tezaur and Farhat)"
    yield "burgers_2d: all 501 states, worst of 3 points", percent(burgers), source


def loads():
    row = by_case("airfoil")["airfoil"]
    yield "Lift is off by", "Drag is off by", "Shocks in the right cell / one off / further"
    right, beside, *further = row["shocks_by_cells_off"]
    pairs = (" / ".join(map(rounded, row[key])) for key in ("lift", "drag"))
    yield *pairs, f"{right} / {beside} / {sum(further)}"


def burgers_2d():
    (training,), (query,) = (rows("burgers_2d", having=key) for key in ("train_s", "rom_ms"))
    yield "Training", "A query", "Faster than the explicit model", "Than the implicit"
    cost = f"{rounded(training['train_s'])} s, {rounded(training['train_gb'])} GB"
    gains = (rounded(query[key]) for key in ("over_explicit", "over_implicit"))
    yield cost, f"{rounded(query['rom_ms'])} ms", *gains


def meshes():
    yield "Case", "L1", "L2", "Plain, L2", "Estimate covers", "Peak memory"
    for row in rows("mesh-front", "mesh-airfoil", "surface"):
        l1, l2 = (percent(row[f"median_{norm}"], row[f"worst_{norm}"]) for norm in ("l1", "l2"))
        covers, memory = f"{row['estimate_covers']:.0%}", f"{rounded(row['train_gb'])} GB"
        yield row["case"], l1, l2, percent(row["plain_l2"]), covers, memory


def exact():
    yield "Problem", "400 cells", "800 cells"
    for row in rows("schemes"):
        yield row["case"], percent(row["cells_400"]), percent(row["cells_800"])


def orders():
    yield "Scheme", "Measured order"
    for row in rows("schemes", having="reconstruction"):
        own = ", ".join(f"{row[flux]:.2f}" for flux in ("rusanov", "hll", "hllc"))
        yield f"`{row['reconstruction']}`", own
    (steppers,) = rows("schemes", having="rk4")
    yield from ((f'`"{name}"`', f"{order:.2f}") for name, order in steppers.items())


def uncertainty():
    (sobol,), chains = rows("sobol", having="rom_s"), rows("posterior", having="mean_off_in_stds")
    yield "Study", "Result"
    off = rounded(max(sobol["first_off"], sobol["total_off"]))
    yield "Sobol indices of 8 outputs, 4,096 samples: largest difference", off
    times = " / ".join(f"{rounded(sobol[key])} s" for key in ("rom_s", "full_s"))
    yield "their time through the ROM, training included / through the full model", times
    off = rounded(max(row["mean_off_in_stds"] for row in chains))
    yield "three posteriors: largest difference of a mean, in standard deviations", off
    ranks = [rank for row in chains for rank in row["truth_at_quantile"]]
    yield "the quantiles at which the true values lie", f"{min(ranks):.2f} to {max(ranks):.2f}"
    for row in rows("statistics", having="samples"):
        cost = f"{rounded(row['seconds'])} s, {rounded(row['peak_gb'])} GB"
        yield f"statistics of {row['samples']:,} whole states: time, and the process's peak", cost


def coarse():
    yield "ROM of", "Off the exact solution", "Rival", "Cells", "The ROM is faster by"
    for row in rows("coarse", having="rival"):
        found = (row["cells"], rounded(row["speed_up"])) if row["cells"] else ("none found", "")
        yield row["rom_of"], percent(row["rom_to_exact"]), row["rival"], *found


TABLES = (headline, textbook, wider, generated, fields, published, loads, burgers_2d, meshes)
TABLES = {table.__name__: table for table in (*TABLES, exact, orders, uncertainty, coarse)}


def filled(text):
    """A page with its tables written afresh."""

    def block(found):
        head, *body = (f"| {' | '.join(map(str, row))} |\n" for row in TABLES[found[2]]())
        rule = "|---" * (head.count("|") - 1) + "|\n"
        return "".join([found[1], "\n", head, rule, *body, "\n", found[3]])

    return BLOCK.sub(block, text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        shutil.copy(Path("results") / f"{name}.json", RECORDED)
    for page in PAGES:
        page.write_text(filled(page.read_text()))
