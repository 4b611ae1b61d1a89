"""Targets from microdata, and the weights of a calibration."""
