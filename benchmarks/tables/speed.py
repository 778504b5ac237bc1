"""Tables of times. Each function yields its heading, and then its rows."""

from benchmarks.tables.recorded import duration, errors, percent, rounded, rows, slashed

TIMED = ("shock_tube-1000", "burgers-1000", "nozzle-500", "sod4-1000", "riemann6-1000")
PEER_CASES = ("burgers", "sod4", "riemann6", "blast", "double_mach")


def _timed(having="case"):
    return rows(*(f"speed-{name}" for name in TIMED), having=having)


def speed():
    costs = "One probe", "Writing alone", "Training", "Pays after", "Peak memory"
    yield "Problem, cells", "Error", "Full model", "ROM", "Speed-up", *costs
    for row in _timed():
        full, rom, probe, writing = (
            duration(row[f"{key}_ms"] / 1e3) for key in ("full", "rom", "probe", "writing")
        )
        gain = percent(row["median_error"]), full, rom, rounded(row["speed_up"])
        training = duration(row["train_s"]), rounded(row["pays_after"])
        memory = f"{rounded(row['gb_after_probes'])} GB"
        yield row["case"].replace(" ", ", "), *gain, probe, writing, *training, memory


def ratios():
    (alone,), (cores,) = _timed("one_query_rom_ms"), _timed("two_cores_over_one")
    own, papers = "value_and_gradient_over_value", "papers_value_and_gradient_over_value"
    yield "Ratio of times", "Measured"
    yield "shock_tube, one query alone: the full model over the ROM", rounded(alone["speed_up"])
    yield "a sweep of means: one core over two", rounded(cores["two_cores_over_one"])
    batches = " / ".join(str(row["batch"]) for row in _timed(own))
    costs = slashed(*(row[own] for row in _timed(own)))
    yield f"value and gradient over the value, in a batch of {batches}", costs
    yield "the same for the paper's ROM of burgers", rounded(_timed(papers)[0][papers])


def _workloads():
    return {row["work"]: row for row in rows("release", having="work")}


def large():
    costs = "Reading", "Training", "Peak memory", "File"
    yield "Cells", "Error", *costs, "A query", "Writing it"
    for row in rows("large", having="cells"):
        times = [duration(row[key]) for key in ("reading", "training")]
        sizes = f"{rounded(row['gigabytes'])} GB", rounded(row["file"])
        query = (duration(row[key] / 1e3) for key in ("query_ms", "write_ms"))
        yield f"{row['cells']:,}", percent(*(x / 100 for x in row["error"])), *times, *sizes, *query


def mesh_speed():
    yield "Work", "Measured"
    for row in rows("mesh-steps"):
        yield f"million volumes a second: ours / {row['case']}", slashed(row["ours"], row["theirs"])
    for row in rows("mesh-runs"):
        yield f"training on {row['case']}", duration(row["seconds"])


def growth():
    found = _workloads()
    yield (
        "From 6 members, 1,000 cells and 4,096 points to",
        "A field",
        "A probe",
        "Training",
        "Memory",
    )
    for size in ("40_members", "60_members", "10000_cells", "40960_points"):
        row, (count, what) = found[f"queries_{size}"], size.split("_")
        keys = "seconds", "probe_s", "train_s", "peak_gb"
        yield f"{int(count):,} {what}", *(rounded(row[k] / found["queries"][k]) for k in keys)


def full_models():
    yield "Full model, on one core", "One solve", "Million cell steps a second"
    for work, label in {
        "burgers": "burgers",
        "shock_tube": "shock_tube",
        "muscl_hllc": "the same with MUSCL and HLLC, two stages",
        "user_system": "a user's two-field system",
        "riemann_2d": "riemann_2d",
        "muscl_hllc_3d": "a 3D blast with MUSCL and HLLC, two stages",
        "implicit_burgers_2d": "burgers_2d, implicit",
        "nozzle": "nozzle, steady",
    }.items():
        row = _workloads()[f"full_{work}"]
        rate = rounded(row["updates_per_s"] / 1e6) if row["updates_per_s"] else ""
        yield label, duration(row["seconds"]), rate


def peers():
    """Each family's most accurate setting, and the fastest full model that is as good as ours."""

    def cells(row):
        name = ", ".join(filter(None, (row["family"], row["settings"])))
        return name, errors(row), percent(row["to_converged"]), duration(row["ms"] / 1e3)

    yield "Problem", "Approach", "Against the model", "Against a finer run", "A query"
    for case in PEER_CASES:
        ours, *others = rows(f"peers-{case}")
        yield case, "**jaxrom**", *cells(ours)[1:]
        for family in dict.fromkeys(r["family"] for r in others if "full" not in r["family"]):
            own = (row for row in others if row["family"] == family)
            yield "", *cells(min(own, key=lambda row: row["median"]))
        near = 1.05 * ours["to_converged"]  # The grids that were tried are some way apart.
        full = (r for r in others if "full" in r["family"] and r["to_converged"] <= near)
        yield "", *cells(min(full, key=lambda row: row["ms"]))


def burgers_2d():
    (training,), (query,) = (rows("burgers_2d", having=key) for key in ("train_s", "rom_ms"))
    yield "Training", "A query", "Faster than the explicit model", "Than the implicit"
    cost = f"{rounded(training['train_s'])} s, {rounded(training['train_gb'])} GB"
    gains = (rounded(query[key]) for key in ("over_explicit", "over_implicit"))
    yield cost, f"{rounded(query['rom_ms'])} ms", *gains


def coarse():
    yield "ROM of", "Off the exact solution", "Rival", "Cells", "The ROM is faster by"
    for row in rows("coarse", having="rival"):
        found = (row["cells"], rounded(row["speed_up"])) if row["cells"] else ("none found", "")
        yield row["rom_of"], percent(row["rom_to_exact"]), row["rival"], *found


TABLES = (speed, ratios, large, mesh_speed, growth, full_models, peers, burgers_2d, coarse)
