"""A solver for campaigns: a front on a line, and the ways in which a run goes wrong."""

import os
import sys
from pathlib import Path

import numpy as np

import jaxrom

BOX = {"place": (0.3, 0.7), "height": (1.0, 2.0)}
X = np.linspace(0, 1, 121)
SOLVER = """
import math, os, subprocess, sys, time
place, height = map(float, open("input.txt").read().split()[1::2])
with open(LEDGER, "a") as ledger:
    print("began", place, height, file=ledger)
{trouble}
with open("u.csv", "w") as out:
    print("x,u", file=out)
    for x in (i / 120 for i in range(121)):
        print(x, height * (2 + math.tanh((x - place**2 - 0.2) / 0.04)), sep=",", file=out)
"""
# A helper that leaves the process group and ignores SIGTERM.
ESCAPING = """
stubborn = "import signal, time; signal.signal(15, signal.SIG_IGN); time.sleep(300)"
subprocess.Popen([sys.executable, "-S", "-c", stubborn, LEDGER], start_new_session=True)
"""
COMMAND = [sys.executable, "-I", "-S", "solver.py"]


def exact(place, height):
    return height * (2 + np.tanh((X - place**2 - 0.2) / 0.04))


def template(root, trouble=""):
    (case := root / "case").mkdir(exist_ok=True)
    (case / "input.txt").write_text("place {{place}}\nheight {{ height }}\n")
    head = f"LEDGER = {str(root / 'ledger')!r}"
    (case / "solver.py").write_text(head + SOLVER.replace("{trouble}", trouble))
    return case


def campaign(root, trouble="", **options):
    options = {"workers": 2} | options
    return jaxrom.Campaign(template(root, trouble), COMMAND, BOX, root / "study", **options)


def starts(root):
    """The points at which the solver began, in order."""
    lines = (root / "ledger").read_text().splitlines() if (root / "ledger").exists() else []
    return [tuple(map(float, line.split()[1:])) for line in lines]


def table(root, name="runs.csv"):
    head, *rows = (line.split(",") for line in (root / "study" / name).read_text().splitlines())
    return [dict(zip(head, row, strict=False)) for row in rows]


def processes(root):
    """Those that work below a folder, or that name it."""
    found = []
    for path in Path("/proc").glob("[0-9]*"):
        try:
            if str(root) in os.readlink(path / "cwd") + (path / "cmdline").read_text():
                found.append(int(path.name))
        except OSError:
            continue
    return [number for number in found if number != os.getpid()]
