"""The command line: one module for each command."""

FAILED, BAD_INPUT, DOUBTFUL, UNFINISHED, INTERRUPTED = 1, 2, 3, 75, 130  # exit codes
