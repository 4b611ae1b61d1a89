"""Targets, matrices and bounds, from the files that users save and from Python objects."""
