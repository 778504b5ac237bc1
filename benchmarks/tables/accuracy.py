"""Tables of errors. Each function yields its heading, and then its rows."""

from benchmarks.tables.recorded import by_case, errors, percent, rows, slashed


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


def models():
    yield "Problem", "First field", "Worst field's median", "Plain interpolation"
    for case, row in by_case("textbook").items():
        yield case, errors(row), percent(row["its_median"]), errors(row, "plain_")
    names = "airfoil ramp double_mach dam_break basin boxed_blast spot blast_3d"
    for case, row in by_case(*names.split()).items():
        yield case, errors(row), percent(row["worst_field"]), errors(row, "plain_")


GENERATED = {
    "moving_frame generated 8000 20": "generated-8000",
    "moving_frame generated_wider 8000 15": "generated_wider-8000",
    "moving_frame generated_compound 9000 8": "generated_compound-9000",
    "fields generated 200 10": "planar-200",
}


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


def solver_runs():
    yield "Campaign", "Method", "Pressure", "On the wall", "Lift, counts", "Drag, counts"
    ours = {"aligned": "jaxrom, with no law", "and regressed: the ROM": "jaxrom"}
    for row in rows("inlet", "swept_wing"):
        if row["method"] not in ours and "Gaussian" not in row["method"]:
            continue
        fields = (errors(row, key) if "median" in row else "" for key in ("", "wall_"))
        loads = (slashed(row[f"{key}_median"], row[f"{key}_worst"]) for key in ("lift", "drag"))
        yield row["case"], ours.get(row["method"], row["method"]), *fields, *loads


def histories():
    heads = "Final", "Peak", "L1 at saved instants / halfway", "Estimate covers"
    yield "Campaign", "Method", *heads
    for row in rows("town", "blast"):
        found = errors(row, ""), errors(row, "peak_"), percent(row["saved"], row["halfway"])
        covered = f"{row['covered']:.0%}" if "covered" in row else ""
        yield row["case"], row["method"], *found, covered


TABLES = (headline, models, estimate, solver_runs, histories)
