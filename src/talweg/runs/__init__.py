"""One run of a problem, from its folder and its stored answers to its result."""
