"""`python mesh.py THICKNESS CAMBER` writes mesh.su2: rings round a Karman-Trefftz section."""

import cmath
import math
import sys

AROUND, RINGS, FAR, POWER = 96, 26, 120, 1.94
thickness, camber = map(float, sys.argv[1:])
centre = complex(-(thickness - 0.04) / 1.1, 2 * camber)  # About those shares of the chord.


def node(step, ring):
    """The map takes a circle through 1 to the section, and larger ones to the rings."""
    radius = FAR ** ((ring / RINGS) ** 1.6)
    point = centre + (1 - centre) * radius * cmath.exp(2j * math.pi * step / AROUND)
    ratio = ((point - 1) / (point + 1)) ** POWER
    return POWER * (1 + ratio) / (1 - ratio)


def number(step, ring):
    return ring * AROUND + step % AROUND


nodes = [node(step, ring) for ring in range(RINGS + 1) for step in range(AROUND)]
nose = min(z.real for z in nodes[:AROUND])
with open("mesh.su2", "w") as file:
    print("NDIME= 2", f"NELEM= {AROUND * RINGS}", sep="\n", file=file)
    for ring in range(RINGS):
        for step in range(AROUND):
            corners = (step, ring), (step, ring + 1), (step + 1, ring + 1), (step + 1, ring)
            print(9, *(number(*corner) for corner in corners), file=file)
    print(f"NPOIN= {len(nodes)}", file=file)
    for z in nodes:
        print((z.real - nose) / (POWER - nose), z.imag / (POWER - nose), file=file)
    print("NMARK= 2", file=file)
    for name, ring in (("airfoil", 0), ("farfield", RINGS)):
        print(f"MARKER_TAG= {name}", f"MARKER_ELEMS= {AROUND}", sep="\n", file=file)
        for step in range(AROUND):
            print(3, number(step, ring), number(step + 1, ring), file=file)
