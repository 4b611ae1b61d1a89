"""The polish under nonlinear constraints: sequential quadratic programming."""
