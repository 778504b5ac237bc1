"""Tables of times. Each function yields its heading, and then its rows."""

from benchmarks.tables.recorded import duration, percent, rounded, rows, slashed

TIMED = ("shock_tube-1000", "burgers-1000", "nozzle-500", "sod4-1000", "riemann6-1000")
PEER_CASES = ("burgers", "sod4", "riemann6", "blast", "double_mach")


def speed():
    costs = "One probe", "Writing alone", "Training", "Pays after", "Peak memory"
    yield "Problem, cells", "Error", "Full model", "ROM", "Speed-up", *costs
    for row in rows(*(f"speed-{name}" for name in TIMED)):
        full, rom, probe, writing = (
            duration(row[f"{key}_ms"] / 1e3) for key in ("full", "rom", "probe", "writing")
        )
        gain = percent(row["median_error"]), full, rom, rounded(row["speed_up"])
        training = duration(row["train_s"]), rounded(row["pays_after"])
        memory = f"{rounded(row['gb_after_probes'])} GB"
        yield row["case"].replace(" ", ", "), *gain, probe, writing, *training, memory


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


def coarse():
    yield "ROM of", "Off the exact solution", "Rival", "Cells", "The ROM is faster by"
    for row in rows("coarse", having="rival"):
        found = (row["cells"], rounded(row["speed_up"])) if row["cells"] else ("none found", "")
        yield row["rom_of"], percent(row["rom_to_exact"]), row["rival"], *found


TABLES = (speed, large, mesh_speed, coarse)
