"""The order of work: where searches start, what they found, and who gets the next calls."""
