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

    narrow: int = 4  # the width up to which calls count for more than time

    # Models fitted to the known calls
    dear_budget: int = 500  # calls a parameter; a larger budget is for a model cheaper than the fitting
    fitted_calls_of_residuals: int = 100  # a parameter; then differences take over, lest a cheap model wait
    fitted_calls_of_values: int = 60
    fitted_calls_by_square: int = 40  # more, times the parameters squared: with many, differences are dear
    most_fitted_calls: int = 6000  # the same in all
    most_fitted_values: int = 20  # parameters; a quadratic in more takes too long to learn
    most_fitted_residuals: int = 60
    first_radius: float = 0.2
    noisy_round: int = 100  # calls a parameter, where no budget is given
    annealed_radius: float = 0.08  # around a chain's end, whose valley may be a small one beside a known one
    opening_of_residuals: int = 200  # calls a parameter, after which the other methods get their turn
    opening_of_values: int = 60
    points_a_start: int = 3  # scanned, once there are rival optima; until then any start will do
    hurried_budget_of_values: int = 60  # calls a parameter; so few are better spent on other valleys than on digits
    hurried_budget_of_residuals: int = 29
    emulations: int = 3  # anneals in a hurried round, each on an emulator that knows the last one's call
    most_chains: int = 4  # starts of a round's annealing, unless more run side by side: each costs a fit
    calls_an_emulation: int = 10  # of the budget, a parameter, where that allows more of them
    same_valley: float = 0.015  # of the diagonal: a chain that ends this near a known optimum is not polished
    finishing: int = 3  # calls a parameter that a hurried search keeps for the last digits
    wall: float = 1e4  # spreads above the best value: a start up there would crawl, so the scan goes on
    most_points_a_start: int = 30
    bad_fit: float = 2.0  # χ² units for each moment (and five more)
    exploring_share: float = 0.85  # of the budget, for which a bad fit puts off the last digits and the checks
    exploring_calls: int = 100  # ... and at most this many a parameter
    exploring_precision: float = 0.02  # of the value
    first_share: float = 0.12  # of the budget, after which the first polish of one number makes way for a sweep
    finish_after: int = 40  # calls a parameter; before that the last digits can wait
    own_radius: float = 0.003  # around the user's own start, whose valley may be narrow
    calls_of_a_start: int = 30  # a parameter, at most as a rule; searches run side by side only if each gets that
    contender: float = 1e4  # times the precision: a coarse end this near the best value may prove equal to it
    stalled_contender: float = 1e-4  # the same for one that stalled

    # Starts
    pool: int = 2000  # the best scanned points that are kept as candidates
    same_start: float = 1e-3  # a candidate this near a better one adds nothing
    neighbours: int = 300  # earlier searches whose starts and ends keep candidates away
    most_starts: int = 100  # a lane, in one pass, lest making them cost more than running them

    # Agreement
    share_of_a_unit: float = 0.01  # of a χ² unit, which is a tenth of a standard error
    same_point_in_errors: float = 5.0  # times as far as the tolerance reaches: half a standard error by default
    rough_point_in_errors: float = 3.0  # at least, where kinks and steps stop searches short along weak directions
    widest_error: float = 0.5  # a standard error beyond this says that the calls have shown no slope
    rival_precision: float = 3e-3  # of its gap to the best
    noisy_reach: float = 4.0  # radii of the regression's ellipsoid, within which a noisy descent has arrived
    telling_calls: int = 40  # that show whether the model computes in single precision
    jitter: float = 1e-6  # of the value and of the spread: a smaller gap between repeats is a solver's tolerance
    least_hits: int = 3  # two starts that meet prove little
    starts_for_a_hit: int = 8  # so many starts stand in for each further hit that rival optima call for
    hits_on_a_bound: int = 10  # a valley that runs out to a bound often gathers most starts without being the best
    hits_in_a_corner: int = 40  # of one number, where most parameters run out: its starts are cheap, and prove least
    least_starts: int = 10  # before a run stops early: a valley that draws a third of them is then seldom missed
    cheap_starts: int = 25  # calls a parameter (and two more), up to which twice as many starts are worth having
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
    sweeps_share: float = 0.7  # of what is left, at most, for the sweep that holds the best point
    fresh_sweeps: int = 40  # from a new start
    separable: float = 0.1  # the share by which joint moves may miss the sum of their parts
    creep: float = 1e-4  # a gain this small only follows the valley in which a polish is at work
    leap: float = 1e-2  # any method gains on a point that is not yet polished, so only this much counts then

    # Earlier searches, under a new question
    path_step: float = 1e-4  # shorter moves are differences, not steps, and are left out of a stored path
    lead_radius: float = 0.03  # a lead is near its end as a rule
    path_points: int = 60

    # Starts that end early
    longest_ray: float = 25.0  # χ² units above an optimum, within which a search is tested for being in its basin
    trail: float = 6.0  # ... and within which a fall to the path of an earlier search will do
    bowl: float = 0.3  # by which the power of the distance may vary, in the rise from an optimum of one number
    flattest_bowl: float = 0.3  # ... and the least that it may be
    long_search: int = 12  # calls a parameter, after which a search on one number has chosen its valley
    long_fall: float = 0.03  # ... if no more than this is left of its first gap to the optimum
    meeting: float = 2.0  # times the calls of the first search to an optimum: what it takes a second to meet it there
    meeting_point: float = 2e-4  # in a flat valley, about one start in 500 comes this near another's end
    trail_at_hand: float = 0.05
    next_ray: float = 0.1  # of its gap at the last test
    next_trail: float = 0.7
    next_valley: float = 0.5
    basin_miss: float = 0.3  # the share of its distance by which a Newton step from a point may miss a known optimum


RULES = Rules()
