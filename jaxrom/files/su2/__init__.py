"""SU2's meshes, settings, restarts and run folders."""
