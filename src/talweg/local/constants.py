"""The thresholds that several parts of the search share."""

TINY = 1e-300  # keeps a divisor from being 0
ROUNDING = 1e-14  # of a number: what a few dozen operations in double precision may lose
DEVIATIONS = 3  # beyond so many, a difference is not put down to chance
LUCKY = 5  # deviations: as far as the luckiest of a search's calls may lie below its mean
WALL = 1e6  # χ² units, or times a promised gain: such a rise is a penalty, and no jump of a simulated moment

# The first radius of a descent, as a share of the cube's side.
FAR = 0.2  # from a fresh start
NEAR = 0.08  # from one that some search has brought into its valley
ACROSS_JUMPS = 0.03  # from one near its end: the shortest step that spans the jumps of a simulated moment
