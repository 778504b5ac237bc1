"""Offline: snapshots and wave families in, maps and clocks out. NumPy, so nothing compiles."""
