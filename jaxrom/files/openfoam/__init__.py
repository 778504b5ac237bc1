"""OpenFOAM's dictionaries, meshes, cases, samples and time folders."""
