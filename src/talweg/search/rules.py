"""The numbers that steer the search. They come from the benchmarks; rerun those after changing one.

Distances are shares of the cube's side. Gains are shares of the objective's spread, unless they say otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    # Rounds
    first_round: int = 20  # calls a parameter for each local search that runs side by side: an answer comes early
    growth: float = 1.5  # of each round over the last, so that planning and checks stay a small part of the work
    last_round: float = 1.6  # what is left joins a round if it is less than this many times its size
    spare_calls: int = 8  # beyond a lane's share, for the controls that tell an outage

    # Starts
    pool: int = 2000  # the best scanned points that are kept as candidates
    same_start: float = 1e-3  # a candidate this near a better one adds nothing
    neighbours: int = 300  # earlier searches whose starts and ends keep candidates away
    most_starts: int = 100  # a lane, in one pass, lest making them cost more than running them

    # Agreement
    least_hits: int = 3  # two starts that meet prove little
    hits_on_a_bound: int = 10  # a valley that runs out to a bound often gathers most starts without being the best
    least_starts: int = 10  # before a run stops early: a valley that draws a third of them is then seldom missed
    hits_for_each_tie: int = 8  # one more optimum as likely as the equal ones would hardly have been missed
    same_point: float = 0.01
    roughly_same_point: float = 0.03  # where steps or noise blur the ends

    # The default's shares of a round
    first_sample: int = 5  # points a parameter
    first_sample_of_residuals: int = 4  # points in all: Gauss-Newton gains more from a call than a sample does
    sample_share: float = 0.04  # of later rounds: enough to choose starts from
    sample_share_by_parameter: float = 0.25  # ... even if every polish is over after 8 calls a parameter
    rugged: float = 0.7  # the share of polishes with an optimum of their own, above which more of them gain little
    evolve_after: int = 150  # calls a parameter; before that CMA-ES cannot finish a run
    evolve_weight: float = 4.0  # times (its floor + ruggedness squared)
    evolve_floor: float = 0.2
    anneal_weights: tuple[float, float, float] = (3.0, 1.0, 0.2)  # rugged, unconfirmed, confirmed
    chosen_anneal_weight: float = 4.0  # where the user named the method, or parameters are discrete
    polish_weight: float = 4.0  # times what ruggedness leaves of it
    finder_weight: float = 5.0  # added for the work that found the best value, until others confirm it
    gain_weight: float = 4.0  # a recent gain multiplies a weight by 1 + this, which halves each round

    # The default's annealing
    first_sweeps: int = 4  # take a start off the worst of its slopes, and show whether the parameters interact
    fewest_sweeps: int = 20  # from the best point; fewer would not get past the blind ones
    fresh_sweeps: int = 40  # from a new start
    separable: float = 0.1  # the share by which joint moves may miss the sum of their parts
    creep: float = 1e-4  # a gain this small only follows the valley in which a polish is at work
    leap: float = 1e-2  # any method gains on a point that is not yet polished, so only this much counts then

    # Earlier searches, under a new question
    path_step: float = 1e-4  # shorter moves are differences, not steps, and are left out of a stored path
    path_points: int = 60
    basin_miss: float = 0.3  # the share of its distance by which a Newton step from a point may miss a known optimum


RULES = Rules()
