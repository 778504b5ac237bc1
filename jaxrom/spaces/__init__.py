"""Trial spaces: coefficients to states, at all cells or at some."""
