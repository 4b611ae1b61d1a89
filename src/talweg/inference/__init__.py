"""Standard errors and the evidence that goes with them."""
