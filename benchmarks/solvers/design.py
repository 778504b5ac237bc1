"""The points of a campaign, and its folders: train/ and test/, with a table beside each."""

from pathlib import Path

import numpy as np
from scipy.stats import qmc


def make(folder, box, unit, solve, last):
    """Call `solve(folder, *mu)` at points of the unit box, unless its `last` file is there."""
    lines = [",".join(["run", *box])]
    for number, mu in enumerate(qmc.scale(unit, *np.transpose(list(box.values()))).round(4)):
        if not (own := folder / f"run{number:02d}").joinpath(last).exists():
            solve(own, *mu)
        lines.append(",".join([own.name, *map(str, mu)]))
    folder.with_suffix(".csv").write_text("\n".join(lines) + "\n")


def campaign(folder, box, solve, train, test, last="restart.dat"):
    """The corners and then Halton points to train on, and random points to test at."""
    corners = np.indices([2] * len(box)).reshape(len(box), -1).T
    inner = qmc.Halton(len(box), scramble=False).random(train - len(corners) + 1)[1:]
    make(Path(folder, "train"), box, np.r_[corners, inner], solve, last)
    make(Path(folder, "test"), box, np.random.default_rng(0).random((test, len(box))), solve, last)
