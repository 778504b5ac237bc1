"""The fit to a law in time, in 2D and 3D."""
