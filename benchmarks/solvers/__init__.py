"""Cases for real solvers, on meshes of our own. `make solvers` installs the programs."""
