"""The search under nonlinear constraints: independent starts, each polished by sequential quadratic programming."""
