"""Tables of times. Each function yields its heading, and then its rows."""

from benchmarks.tables.recorded import duration, errors, percent, rounded, rows

TIMED = ("shock_tube-1000", "burgers-1000", "nozzle-500", "sod4-1000", "riemann6-1000")
PEER_CASES = ("burgers", "sod4", "riemann6", "blast", "double_mach")
MESH_CASES = ("naca", "wing", "shape", "rae", "step", "flood")


def best_of_each_family(case):
    """By the median error, in the order in which the families were run."""
    found = rows(f"mesh-peers-{case}")
    families = dict.fromkeys(row["family"] for row in found)
    own = ([row for row in found if row["family"] == family] for family in families)
    return [min(settings, key=lambda row: row["median"]) for settings in own]


def mesh_peers():
    best = {case: best_of_each_family(case) for case in MESH_CASES}
    yield "Campaign", *(row["family"] for row in best["naca"])
    for case, found in best.items():
        yield case, *map(errors, found)
    for label, key in (("training, s", "train_s"), ("a query, ms", "ms")):
        spans = ([row[key] for row in column] for column in zip(*best.values(), strict=True))
        yield label, *(f"{rounded(min(x))} to {rounded(max(x))}" for x in spans)


def more_runs():
    found = rows("mesh-peers-wing-more")
    families = ("EZyRB", "MMGP", "neural field")
    yield "Runs of wing", *families
    for count in sorted({row["runs"] for row in found}):
        own = {row["family"]: row for row in found if row["runs"] == count}
        yield count, *(errors(own[family]) for family in families)


def speed():
    costs = "One probe", "Training", "Pays after"
    yield "Problem, cells", "Error", "Full model", "ROM", "Speed-up", *costs
    for row in rows(*(f"speed-{name}" for name in TIMED)):
        full, rom, probe = (duration(row[f"{key}_ms"] / 1e3) for key in ("full", "rom", "probe"))
        gain = percent(row["median_error"]), full, rom, rounded(row["speed_up"])
        training = duration(row["train_s"]), rounded(row["pays_after"])
        yield row["case"].replace(" ", ", "), *gain, probe, *training


def large():
    costs = "Reading", "Training", "Peak memory", "File"
    yield "Cells", "Error", *costs, "A query", "Writing it"
    for row in rows("large", having="cells"):
        times = [duration(row[key]) for key in ("reading", "training")]
        sizes = f"{rounded(row['gigabytes'])} GB", rounded(row["file"])
        query = (duration(row[key] / 1e3) for key in ("query_ms", "write_ms"))
        yield f"{row['cells']:,}", percent(*(x / 100 for x in row["error"])), *times, *sizes, *query


TABLES = (mesh_peers, more_runs, speed, large)
