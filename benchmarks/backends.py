"""CPU against GPU, by batch, grid and type: `python -m benchmarks.backends [cells ...]`."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.measure import MEMBERS, RESULTS, Table, fastest, random_points


def value(solver, mu):
    return jnp.mean(solver.solve(mu).state[0] ** 2)


def main(grids):
    table = Table("backends")
    devices = {device.platform: device for device in (jax.devices("cpu")[0], jax.devices()[0])}
    if len(devices) == 1:
        print("No GPU was found: these are the CPU figures only.")
    batches = (1, 32) if len(devices) == 1 else (1, 32, 4096)
    for cells in grids:
        trained = jaxrom.train(jaxrom.problems.shock_tube(cells), MEMBERS["shock_tube"])
        for what, batch in itertools.product(("full model", "rom", "rom gradient"), batches):
            run = jax.jit(jax.vmap(jax.grad(value, 1) if "gradient" in what else value, (None, 0)))
            reference = None
            for dtype, platform in itertools.product(("float64", "float32"), devices):
                rom = trained.astype(dtype)
                given = (
                    rom.model if what == "full model" else rom,
                    random_points(rom.model, batch).astype(dtype),
                )
                given = jax.device_put(given, devices[platform])
                program = run.lower(*given).compile()
                result, seconds, _ = fastest(lambda p=program, g=given: p(*g), 2)
                reference = np.asarray(result) if reference is None else reference
                apart = np.abs(np.asarray(result) - reference).max() / np.abs(reference).max()
                if not apart < (1e-8 if dtype == "float64" else 1e-2):
                    raise SystemExit(
                        f"{what} on {platform} in {dtype} is {apart:.2g} from the CPU's float64."
                    )
                # XLA counts each loop's body once, so these are lower bounds.
                cost = program.cost_analysis()
                table.add(
                    what=what,
                    cells=cells,
                    batch=batch,
                    dtype=dtype,
                    backend=platform,
                    ms=1e3 * seconds / batch,
                    apart=apart,
                    flops=cost["flops"] / batch,
                    bytes=cost["bytes accessed"] / batch,
                )
    figure = Figure(figsize=(5.5 * len(grids), 4.5), layout="constrained")
    for axes, cells in zip(figure.subplots(1, len(grids), squeeze=False)[0], grids, strict=True):
        lines = {}
        for row in (row for row in table.rows if row["cells"] == cells):
            lines.setdefault(f"{row['what']}, {row['backend']}, {row['dtype']}", []).append(
                row["ms"]
            )
        for label, times in lines.items():
            axes.loglog(batches, times, "o--" if "32" in label else "o-", label=label)
        axes.set(xlabel="batch", ylabel="ms per query", title=f"shock tube, {cells} cells")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(RESULTS / "backends.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main([int(word) for word in sys.argv[1:]] or [250, 1000])
