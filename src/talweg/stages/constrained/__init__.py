"""The polish under nonlinear constraints."""
