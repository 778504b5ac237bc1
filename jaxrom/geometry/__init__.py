"""Where values lie: grids, meshes and bare points."""
