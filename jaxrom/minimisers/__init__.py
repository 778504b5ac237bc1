"""Minimise a norm of r(q) over q, and differentiate the minimiser."""
