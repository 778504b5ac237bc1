"""What each step from runs on a mesh to a fitted ROM adds."""

import equinox as eqx
import numpy as np
import scipy.optimize

from jaxrom.core.modules import replace
from jaxrom.rom.fits import Interpolation
from jaxrom.spaces.kriging import Kriging
from jaxrom.training.candidates import Candidate
from jaxrom.training.flow_frames import inner_products
from jaxrom.training.law_fit.law_balance import LawBalance
from jaxrom.training.law_fit.offline import LawFit
from jaxrom.training.members import Members

SQUARES = 1e3  # A Huber norm this wide is the L2 norm.


@eqx.filter_jit
def _decoded(space, q):
    return space.decode(q, 0, None, True)


def pressures(rom, law, points, truths, moves):
    """By step, the pressure at some points. Each of the `moves` takes one to its truth's mesh."""
    space, fit = rom.space.uncorrected(), rom.fit
    plain = Interpolation(fit.constraint, fit.window, fit.fitted, False)
    aligned = replace(rom, space=space, fit=plain, indicator=None, estimator=None)
    members, fields = np.asarray(rom.members), slice(len(law.equation.fields))
    way, unaligned = (
        Kriging.fitted(members, inner_products(own, fields)) for own in (space, space.dictionary)
    )
    balance = LawBalance(law, rom.model, Members.of(space.dictionary), False)
    fitting, every = LawFit(balance, Candidate(aligned, way)), np.ones(len(members), bool)
    sensed, count = fitting.defect.sensed, getattr(fit, "corrections", 0)
    squares, huber = (
        fitting.answers(points, every, [0], SQUARES),
        fitting.answers(points, every, [0, count]),
    )

    def best(mu, q, truth, move):
        def blend(change):
            return sensed(_decoded(space, q + change - change.mean()), mu)

        found = scipy.optimize.least_squares(
            lambda x: (move(blend(x)) - truth) / truth.std(), 0 * q, max_nfev=5, x_scale=0.1
        )
        return blend(found.x)

    weights, starts = unaligned.weights(members), [own[0].q for own in huber]
    found = {
        "plain kriging": [sensed(_decoded(space.dictionary, weights(mu)), mu) for mu in points],
        "aligned": [sensed(aligned.solve(mu).state, mu) for mu in points],
        "fitted in L2": [own[0].sensed for own in squares],
        "fitted in Huber's norm": [own[0].sensed for own in huber],
        "and corrected": [own[-1].sensed for own in huber],
        "and regressed: the ROM": [sensed(rom.solve(mu).state, mu) for mu in points],
        "the best weights": list(map(best, points, starts, truths, moves)),
    }
    # Point by point, since a ROM remembers only its last mesh.
    moved = [[*map(move, own)] for move, *own in zip(moves, *found.values(), strict=True)]
    return dict(zip(found, zip(*moved, strict=True), strict=True))
