"""Train on fronts in a cube of bent cells, from files: `python -m benchmarks.large 46 100`.

Each size runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import qmc

import jaxrom
from benchmarks.measure import RESULTS, Table, once, peak_gigabytes, side_by_side
from jaxrom.training.scores import over_variation

FIELDS = ["density", "momentum_x", "momentum_y", "momentum_z", "energy"]
CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def cube(side):
    """The nodes and the hexahedra, which lie on no lattice."""
    even = np.indices((side + 1,) * 3).reshape(3, -1).T / side
    nodes = even + 0.04 * np.sin(np.pi * even) * np.sin(5 * np.roll(even, 1, axis=1))
    first = np.indices((side,) * 3).reshape(3, -1).T
    return nodes, (first[:, None] + CORNERS) @ (side + 1) ** np.arange(2, -1, -1)


def fronts(points, mu):
    """A sphere that grows and drifts, and a tilted plane. Each is about two cells wide."""
    (x, y, z), sharpness = points.T, len(points) ** (1 / 3)
    radius = np.linalg.norm(points - [0.25 + 0.1 * mu[1], 0.45, 0.5], axis=1)
    ball = (1 - np.tanh(sharpness * (radius - 0.2 - 0.12 * mu[0]))) / 2
    plane = (1 + np.tanh(sharpness * (x - 0.2 * mu[1] * y - 0.7 - 0.05 * mu[0]))) / 2
    density = 1 + (1 + mu[0]) * ball * (1 + radius) + 0.5 * plane
    flow = ball * (x - 0.3) + plane, ball * (y - 0.45), ball * (z - 0.5)
    return np.array([density, *flow, 2.5 + density**2], np.float32)


def written(side, folder):
    """Twenty runs, as VTK writes them."""
    import pyvista

    folder.mkdir(parents=True, exist_ok=True)
    nodes, cells = cube(side)
    grid = pyvista.UnstructuredGrid({pyvista.CellType.HEXAHEDRON: cells}, nodes)
    mus, middles = np.r_[[*np.ndindex(2, 2)], qmc.Halton(2, seed=0).random(16)], nodes[cells]
    for number, mu in enumerate(mus):
        if not (path := folder / f"run{number:02}.vtu").exists():
            grid.cell_data.update(dict(zip(FIELDS, fronts(middles.mean(axis=1), mu), strict=True)))
            grid.save(path, compression="lz4")
    return {"size": mus[:, 0], "drift": mus[:, 1]}


def measured(folder, parameters):
    runs, reading = once(lambda: jaxrom.read_snapshots(folder, parameters, fields=FIELDS))
    rom, training = once(lambda: jaxrom.train(runs))
    _, saving = once(lambda: rom.save(folder.with_suffix(".jaxrom")))
    mus, points = np.random.default_rng(5).random((8, 2)), np.asarray(rom.grid.points)
    errors = [100 * over_variation(rom.solve(mu).state[0], fronts(points, mu)[0]) for mu in mus]
    state = np.asarray(rom.solve(mus[0]).state)
    works = lambda: rom.solve(mus[0]).state, state.copy, lambda: np.save(folder.parent / "x", state)
    query, copy, write = (1e3 * seconds for _, seconds in side_by_side(*works, rounds=3))
    return {
        "cells": len(points),
        "reading": reading,
        "training": training,
        "saving": saving,
        "gigabytes": peak_gigabytes(),
        "file": folder.with_suffix(".jaxrom").stat().st_size / (4 * runs.values.size),
        "error": [np.median(errors), max(errors)],
        "plain": next(x.plain for x in rom.report.scores),
        "query_ms": query,
        "copy_ms": copy,
        "write_ms": write,
    }


def apart(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    os.environ["JAX_ENABLE_X64"] = "1"
    table = Table("large")
    for side in map(int, sys.argv[1:] or (46, 100)):
        folder = RESULTS / f"cube{side}"
        table.add(**apart(measured, folder, apart(written, side, folder)))
