"""Tables of errors. Each function yields its heading, and then its rows."""

from benchmarks.tables.recorded import by_case, errors, middle, percent, rounded, rows, slashed


def summary(label, name):
    """Over generated problems: the median of their medians, and the worst of all."""
    own = by_case(name).values()
    cells = percent(middle(r["median"] for r in own), max(r["worst"] for r in own))
    return [label.format(len(own)), cells, percent(middle(r["plain_median"] for r in own))]


def headline():
    found = {
        (row["case"], row["method"]): row for row in rows("inlet", "swept_wing", "town", "blast")
    }
    steady, in_time = (
        ("and regressed: the ROM", "POD with Gaussian processes"),
        ("with the law", "plain cubic"),
    )
    yield "Solver", "Flow", "Parameters, runs", "jaxrom", "Without alignment or a law"
    for case, (ours, theirs), *labels in (
        ("swept wing", steady, "SU2", "a transonic swept wing, in 3D", "3, 20"),
        ("inlet", steady, "SU2", "a supersonic inlet, remeshed for each run", "3, 20"),
        ("town", in_time, "ANUGA", "a flood through a town", "3, 16"),
        ("blast", in_time, "OpenFOAM", "a blast between buildings", "2, 12"),
    ):
        yield *labels, errors(found[case, ours]), f"{errors(found[case, theirs])}, {theirs}"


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


GENERATED = {
    "moving_frame generated 8000 20": "generated-8000",
    "moving_frame generated_wider 8000 15": "generated_wider-8000",
    "moving_frame generated_compound 9000 8": "generated_compound-9000",
    "fields generated 200 10": "planar-200",
}


def generated():
    yield "Command", "Problems: median / worst", "Plain", "Worse than plain"
    for command, name in GENERATED.items():
        yield *summary(f"`{command}`", name), rows(name, having="worse")[-1]["worse"]


def estimate():
    shares = "Covers: all points / worst problem", "Over the error: least / median"
    yield "Problems", *shares, "Largest error let through, over a tolerance of 1e-2 / 1e-3"
    sets = {"moving_frame textbook": "textbook", "moving_frame wider": "wider"} | GENERATED
    for command, name in sets.items():
        pooled = rows(name, having="estimate_covers")[-1]
        least = min(row["estimate_covers"] for row in by_case(name).values())
        ratios = (pooled[f"estimate_{key}"] for key in ("least", "median"))
        covers, passed = f"{pooled['estimate_covers']:.1%} / {least:.0%}", pooled["over_tolerance"]
        yield f"`{command}`", covers, slashed(*ratios), slashed(passed[0], passed[-1])


def built_in():
    yield "Problem", "Half time", "Final", "Plain", "TV ratio", "Totals"
    found = rows("accuracy", having="time")
    for case in dict.fromkeys(row["case"] for row in found):
        *half, final = own = [row for row in found if row["case"] == case]
        variation, totals = (max(row[key] for row in own) for key in ("tv_ratio", "totals"))
        cells = "".join(map(errors, half)), errors(final), errors(final, "plain_")
        yield case, *cells, f"{variation:.2f}", percent(totals)


def derivatives():
    yield "Problem", "Reference", "Median / worst", "The same, over the slopes' root mean square"
    for row in rows("tolerance-gradients"):
        typical = percent(row["median_of_rms"], row["worst_of_rms"])
        yield row["case"], row["against"], errors(row), typical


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
    pairs = (slashed(*row[key]) for key in ("lift", "drag"))
    yield *pairs, f"{right} / {beside} / {sum(further)}"


def meshes():
    yield "Case", "L1", "L2", "Plain, L2", "Estimate covers", "Peak memory"
    for row in rows("mesh-front", "mesh-airfoil", "surface"):
        l1, l2 = (percent(row[f"median_{norm}"], row[f"worst_{norm}"]) for norm in ("l1", "l2"))
        covers, memory = f"{row['estimate_covers']:.0%}", f"{rounded(row['train_gb'])} GB"
        yield row["case"], l1, l2, percent(row["plain_l2"]), covers, memory


def solver_runs():
    yield "Campaign", "Method", "Pressure", "On the wall", "Lift, counts", "Drag, counts"
    for row in rows("inlet", "swept_wing"):
        fields = (errors(row, key) if "median" in row else "" for key in ("", "wall_"))
        loads = (slashed(row[f"{key}_median"], row[f"{key}_worst"]) for key in ("lift", "drag"))
        yield row["case"], row["method"], *fields, *loads


def histories():
    heads = "Final", "Peak", "L1 at saved instants / halfway", "Estimate covers"
    yield "Campaign", "Method", *heads
    for row in rows("town", "blast"):
        found = errors(row, ""), errors(row, "peak_"), percent(row["saved"], row["halfway"])
        covered = f"{row['covered']:.0%}" if "covered" in row else ""
        yield row["case"], row["method"], *found, covered


def unstructured():
    (row,) = rows("unstructured", having="orders")
    yield "Check", "Result"
    yield (
        "rate of a uniform flow: triangles, polygons, tetrahedra, polyhedra",
        f"{row['uniform']:.0e}",
    )
    yield "order on a steady supersonic vortex", ", ".join(f"{x:.2f}" for x in row["orders"])
    yield "an oblique shock's angle, and its pressure", percent(row["angle"], row["pressure"])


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


TABLES = (headline, textbook, wider, generated, estimate, built_in, derivatives, fields)
TABLES += (
    published,
    loads,
    meshes,
    solver_runs,
    histories,
    unstructured,
    exact,
    orders,
    uncertainty,
)
