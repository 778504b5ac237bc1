"""Other libraries, trained on the same runs. Each builder returns mus -> final states.

The regressions take their parameters scaled to the unit box.
"""

import logging

import numpy as np

KERNELS = {"linear": 0, "thin_plate_spline": 1, "cubic": 1, "gaussian": 0}  # And their degrees.


def ezyrb_rbf(members, finals, kernel, degree):
    """POD without truncation, and radial basis functions for its coefficients."""
    from ezyrb import POD, RBF, Database, ReducedOrderModel

    logging.getLogger("ezyrb").setLevel(logging.ERROR)
    database = Database(members, finals.reshape(len(finals), -1))
    rom = ReducedOrderModel(database, POD("svd"), RBF(kernel=kernel, degree=degree, epsilon=1.0))
    rom.fit()

    def predict(mus):
        found = rom.predict(mus)
        return np.reshape(getattr(found, "snapshots_matrix", found), (-1, *finals.shape[1:]))

    return predict


def pymor_kernels(members, finals, length):
    """POD without truncation, and greedy kernel regression: pyMOR has no scheme for systems.

    Its model takes one point at a time, so the regressor is called directly, on the whole batch.
    """
    from pymor.algorithms.ml.vkoga import GaussianKernel, VKOGARegressor
    from pymor.basic import Mu, NumpyVectorSpace, set_log_levels
    from pymor.reductors.data_driven import DataDrivenPODReductor

    set_log_levels({"pymor": "ERROR"})
    mean = finals.mean(axis=0)  # Gaussians tend to zero between the members.
    reductor = DataDrivenPODReductor(
        [Mu(mu=point) for point in members],
        NumpyVectorSpace.from_numpy((finals - mean).reshape(len(finals), -1).T),
        VKOGARegressor(GaussianKernel(length), max_centers=len(members)),
    )
    regressor, basis = reductor.reduce().regressor, reductor.reduced_basis.to_numpy().T
    return lambda mus: mean + (regressor.predict(mus) @ basis).reshape(-1, *mean.shape)


def pymor_burgers(members, cells, modes, points):
    """POD and empirical interpolation. For u > 0 its upwind flux gives our full model."""
    from pymor.algorithms.ei import interpolate_operators
    from pymor.analyticalproblems.domaindescriptions import CircleDomain
    from pymor.basic import (
        ExpressionFunction,
        InstationaryProblem,
        InstationaryRBReductor,
        StationaryProblem,
        discretize_instationary_fv,
        pod,
        set_log_levels,
    )

    set_log_levels({"pymor": "ERROR"})
    problem = InstationaryProblem(
        StationaryProblem(
            CircleDomain([0, 2 * np.pi]),
            nonlinear_advection=ExpressionFunction("x**2 / 2", 1),
            nonlinear_advection_derivative=ExpressionFunction("x", 1),
        ),
        initial_data=ExpressionFunction("a[0] * abs(sin(2 * x[0])) + 0.1", 1, {"a": 1}),
        T=np.pi,
    )
    full, _ = discretize_instationary_fv(
        problem,
        diameter=2 * np.pi / cells * (1 + 1e-12),
        num_flux="simplified_engquist_osher",
        nt=cells,
    )
    training = [full.parameters.parse(float(mu)) for mu in np.ravel(members)]
    full.enable_caching("memory")
    sampled, _ = interpolate_operators(
        full, ["operator"], training, max_interpolation_dofs=points, alg="deim"
    )
    snapshots = full.solution_space.empty()
    for mu in training:
        snapshots.append(full.solve(mu)[::4])
    reductor = InstationaryRBReductor(sampled, pod(snapshots, modes=modes)[0])
    rom = reductor.reduce()

    def predict(mus):
        finals = [reductor.reconstruct(rom.solve(float(mu))[-1]) for mu in np.ravel(mus)]
        return np.array([final.to_numpy().reshape(1, -1) for final in finals])

    return predict
