"""Offline: snapshots, alignment, row selection, greedy search."""
