"""The fit to a conservation law on a mesh. It is made offline, and queries read a regression."""
