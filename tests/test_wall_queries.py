"""Loads cost the wall's points alone, and equal those of the whole state."""

import jax
import numpy as np
import pytest

import jaxrom
from jaxrom.core.modules import replace
from jaxrom.studies.outputs import Output
from tests.helpers import assert_near, central
from tests.test_law_fit import GAS, MESH, POINTS, TESTED, vortex

ROOF, MU = np.unique(MESH.boundaries["roof"]), np.array(TESTED[0])
WHOLE = f"x{MESH.shape[0]}xf64>"  # As a program's text gives the type of a whole state.


@pytest.fixture(scope="module")
def rom():
    values = [np.r_[w := vortex(*mu), GAS.pressure(w)[None]] for mu in POINTS]
    table = {"mach": POINTS[:, 0], "rho": POINTS[:, 1]}
    runs = jaxrom.Snapshots(values, table, fields=(*GAS.fields, "p"), grid=MESH)
    return jaxrom.interpolate(runs, aligned=True, scheme="cubic")


def lift(rom, solution):
    return jaxrom.surface(rom, solution, boundary="roof").force[1]


@pytest.fixture(scope="module")
def wanted(rom):
    """The lift of the whole state, and its differences."""

    def along(unit):
        return central(lambda step: lift(rom, rom.solve(MU + step * unit)), 0.0)

    return lift(rom, rom.solve(MU)), [*map(along, np.eye(2))]


def test_a_sweep_decodes_only_what_it_reads(rom):
    def output(solution):
        return jaxrom.surface(rom, solution, boundary="roof").pressure, solution.state[1, ROOF]

    space = Output(rom, output, None).narrowed(rom).space
    assert space.fields == (1, 2, 4) and len(space.nodes) < MESH.shape[0] / 2
    whole = zip(*(output(rom.solve(mu)) for mu in TESTED), strict=True)
    for found, own in zip(jaxrom.sweep(rom, TESTED, output).outputs, whole, strict=True):
        assert_near(found, own, 1e-10)


@pytest.mark.parametrize("looping", [False, True])
def test_sensitivities_of_a_load_are_right_in_either_mode(rom, wanted, looping):
    def output(solution):
        start = 0, lift(rom, solution)
        if not looping:
            return start[1]
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 2 * s[1]), start)[1] / 2

    found = jaxrom.sensitivities(rom, [MU], output)
    assert_near(found.outputs[0], wanted[0], 1e-10)
    assert_near(found.derivatives[0], wanted[1], 1e-5)


def test_a_users_own_program_never_builds_the_whole_state(rom, wanted):
    lowered = jax.jit(jax.value_and_grad(lambda mu: lift(rom, rom.solve(mu)))).lower(MU)
    assert WHOLE not in lowered.as_text()
    value, slope = lowered.compile()(MU)
    assert_near(value, wanted[0], 1e-10)
    assert_near(slope, wanted[1], 1e-5)


def test_a_solution_that_was_changed_gives_its_own_loads(rom, wanted):
    def doubled(mu):
        solution = rom.solve(mu)
        return lift(rom, replace(solution, state=2 * solution.state))

    lowered = jax.jit(doubled).lower(MU)
    assert WHOLE in lowered.as_text()
    assert_near(lowered.compile()(MU), 2 * wanted[0], 1e-10)


def test_work_that_an_output_drops_is_neither_lowered_nor_exported(burgers, tmp_path):
    """So it is with the error bars of loads, which read the whole ROM."""
    large = jax.numpy.sin(np.arange(1e5))

    def output(solution):
        return (solution.state[0, 3], jax.jit(lambda x, y: x * y)(large, solution.mu))[0]

    assert len(Output(burgers, output, None, differentiated=True)._key[0]) < large.size
    jaxrom.export(burgers, tmp_path / "program", output, platforms=["cpu"])
    assert (tmp_path / "program").stat().st_size < large.nbytes
