"""The targets of a calibration, their covariance and their weights, from files or from Python objects."""
