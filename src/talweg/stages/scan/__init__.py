"""Methods that look over the whole space."""
