"""Offline: snapshots and wave families in, maps and time scales out. All in NumPy."""
