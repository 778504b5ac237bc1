"""Full models: grids, fluxes, time steps and Newton's method."""
