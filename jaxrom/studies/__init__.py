"""Sweeps, sensitivities and calibration, for ROMs and full models alike."""
