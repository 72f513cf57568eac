"""Every tuning constant of the search, with its reason. The other files hold only its method."""

from typing import NamedTuple


class Effort(NamedTuple):
    screened: int  # quasi-random starts, as a power of two
    followed: int  # the best of them, which get the first steps of descent
    finished: int  # the best of those, which descend to the bottom


# The loss has many local minima (valleys) with photon counters, and few with homodyne or heterodyne
# (dyne) detectors. A simpler circuit starts from the circuit that it simplifies.
EFFORT = {
    "one dyne": Effort(4, 2, 1),
    "one counter": Effort(9, 10, 3),
    "dynes": Effort(6, 4, 2),
    "counters": Effort(8, 8, 3),
    "mixed": Effort(6, 4, 2),
    "simpler": Effort(5, 3, 1),
    "matrices": Effort(5, 3, 1),  # each design costs a pass through a large number basis
}
FULL_EFFORT_NODES = 100  # with each doubling of the nodes beyond this, half the starts are screened
FEWEST_SCREENED = 4  # as a power of two

# Survey
MOST_MODES = 3  # joint counts cost a power of the modes
MOST_QUADRATIC_MODES = 24  # above this the quadratic projection alone takes many seconds
STRIDE = 0.9  # between nodes, in sds of the Wigner function: nearer ones cannot be told apart
FEWEST_NODES, MOST_NODES = 32, 1200  # fewer bias a counter's loss, and more are too slow
LISTED_NODES = 160  # for a list of points in several parameters, which has no path to measure
MOST_LEVELS = 12  # by then every rule has more than the most nodes
NODES_PER_STRIDE = 3  # along one parameter, since nodes follow the prior and not the path
BULK = 0.4999  # either side of the median: the path beyond it holds too little to matter
FAR_APART = 2e-3  # the weight of nodes that may be more than a stride from their neighbour
SURPLUS = 4  # times the nodes that are wanted, from which a rule for many shots is thinned
BOX_FILLING = 0.7  # the share of a box of several parameters that is not in its empty corners
FEWEST_ALONG = 4  # nodes along each of several parameters
FAINT_NODE = 1e-5  # of the mean importance: such a node moves no design
SPARE_SQUEEZING = 4.0  # beyond the states' own, if the hardware has no limit: e^-8 is left to gain
SPARE_SQUEEZING_ON_MATRICES = 0.8  # more would outgrow the number basis
STAND_IN_NODES = {1: 64, 2: 196}  # for many shots, by parameters: the cost is their square
NOISE_NODES = (7, 3)  # for one noise, and for each of several
MOST_NOISY_STATES = 500  # nodes times those of the noise
MOST_STAND_IN_NODES = 300
NODES_PER_SD = 1.0  # of the posterior after the shots that the stand-in counts
STAND_IN_DOUBLINGS = 2  # less screening, since many shots leave few good valleys

# Landscape
ROUGH_SAMPLES, FINE_SAMPLES, TIDY_SAMPLES = 7, 9, 11  # of dyne outcomes, as powers of two
CHECK_SAMPLES = 2  # more powers of two, with which the end of a descent is scored
FOLDED_COUNTS = 1e-5  # the weight with which high counts may fold back on low ones
EMPTY_CELL = 1e-12  # a cell less likely than this holds only rounding, and gets no slope
SPILL = 1e-6  # of the probability, at the edge of a number basis
ROOM = 130  # number states beyond twice the cutoff; designs that need more are rarely useful
# Photons resolved by each counter, by the number of counters. Cells are a power of these.
SCREENED_PHOTONS = {1: 120, 2: 11, 3: 4}
SEARCHED_PHOTONS = {1: 2000, 2: 15, 3: 5}
EMITTED_PHOTONS = {1: 20_000, 2: 127, 3: 11}
PHOTONS_BESIDE_DYNE = 16  # there each count is a cell for every sampled outcome
PHOTONS_TIMES_NODES = 100_000  # keeps one design's table in cache
FEWEST_PHOTONS = 8
COUNT_MARGIN = 1.5  # spare counts: without them a descent stalls at a place that rounding decides
SEARCH_TAIL = 1e-3  # the probability that is pooled while searching
EMITTED_TAIL = 1e-8  # and in the circuit that is returned
TRUSTED_TAIL = 1e-2  # with more than this pooled, a rough loss says little about the true one

# Start
SCATTERED, NULLING, UNMOVED = 0.55, 0.85, 0.93  # running shares of the kinds of displacement
AMPLIFIED = 2.5  # the r of starts that amplify one quadrature, as a lossy detector wants
# A counter behind a strong squeezer reads |x|, a saddle. Valleys lie a little off it, along x.
OFF_CENTRE, STRONG = 3.5, 1.0  # that displacement in vacuum sds, for starts whose r is above this
DISTINCT = 0.45  # starts nearer than this are in one valley
ANGLES = 16  # scanned for one homodyne detector
ANGLE_LAG = 1.1  # a valley is refined if its loss is within this factor of the best
ANGLE_TIE = 1e-7  # of the loss: angles that differ by less are equal
ANGLE_BRACKET, ANGLE_TOLERANCE = 0.03, 2e-5  # the latter changes a loss by about 1e-9

# Descend. Tolerances and lags are shares of the loss or of the gain, whichever is smaller.
FIRST_STEP, LONGEST_STEP = 0.3, 1.0  # valleys are about a radian, or a unit of r, wide
SUFFICIENT_DECREASE, STEEP = 1e-4, 0.9  # the usual constants of Armijo's and Wolfe's conditions
ROUGH_STEPS, FINE_STEPS = 14, 70
SAMPLED_STEPS = 30  # in place of the fine ones, where further steps would only follow noise
ROUGH_TOLERANCE, FINE_TOLERANCE = 1e-4, 2e-6
NEWTON_STEPS, HESSIAN_STEP = 4, 1e-5  # at the end, and the step of their finite differences
FLAT = 1e-4  # of the largest curvature: below this, a finite difference is mostly error
ROUNDS = 3  # of fine descent: a valley can lead to brighter designs, which need more counts
ROUND_GAIN = 1e-4  # below which another round is not worth it
SCREEN_LAG = 0.35  # a dyne circuit that starts this far behind never catches up
SIMPLER_LAG = 0.06  # a simpler circuit starts from its parent, so it must start nearer still
ROUGH_LAG = 0.025  # nor does any circuit that is this far behind after the first steps
FINE_LAG = 0.01  # rough losses are good to about half of this

# Choose
ALLOWANCE = 1e-3  # of the loss, for a simpler circuit
ALLOWED_GAIN = 0.1  # but not more than this share of a small gain
FIRST_LOOK_LAG = 2.0  # allowances: the coarsest level is good to well within one
PRUNING_SHARE = 0.7  # of the allowance, leaving the rest for the landscape's error
MOST_PRUNED = 14  # components: the trials grow as their square
ROUNDING_REACH = 0.05  # how far a setting may be from a round value and still be tried there
DECIMAL_SCALES = 1e3, 1e4, 1e5  # tried in turn for the other settings
EQUAL_LOSS = 1e-6  # of the loss: mirror images of a design end their descents this near each other
EQUAL_PLANS = 2e-5  # of the loss: within this, the circuit with the rounder settings wins
ROUNDING_COST = 1e-6  # of the loss, which counts as nothing
ROUGH_ROUNDING_COST = 5e-5  # the same with sampled outcomes or several modes

ANGLE_HALVINGS = 3  # of the step, after a scan of angles by their forecasts
TIED = 3e-3  # of the loss after many shots, which is about the noise of its simulation
LEADING = 3.0  # standard errors within which a finalist may still be the best
REAL_EFFICIENCY, REAL_PHOTONS = 0.95, 10  # a good bench, on which a lead should survive

# Attenuators, for detectors that saturate
UNSATURATED = 0.3  # photons for each count that is resolved: dimmer light needs no attenuator
ATTENUATION_STEP = 2.5  # between the efficiencies that are tried first
SAME_EFFICIENCY = 0.02  # a smaller change moves the loss by under the allowance

# Stages
MOST_STAGED_MODES = 2  # a Kalman step costs the square of the modes
POLICY_NODES = 26, 300  # the landscape's, halved for each parameter: every stage updates all
POLICY_DRAWS, ANGLE_DRAWS = 12, 10  # common to all trials, as powers of two
CHOICE_DRAWS = 14  # between different numbers of stages, whose draws have nothing in common
FIXED_LAG = 1.05  # fixed angles that start further behind feed-forward than this stay behind
FOLLOWED_ANGLES = 3  # the best first angles, which are scored again with all the draws
POLICY_GAIN = 7e-4  # of the loss: a smaller one may be the draws' noise
FIRST_ANGLES = 8  # tried over half a turn, between the axes: a policy never leaves one of symmetry
# Each option is tried in turn, along its values for as long as the loss falls.
POLICY_OPTIONS: dict[str, list[tuple[float, ...]]] = {
    "curvature": [(0.1, 0.3, 1.0)],
    "foresight": [(0.15, 0.5, 1.0)],
    "growth": [(1.5, 3.0, 5.0), (-1.5, -3.0)],  # the log of the last stage's share over the first's
    "finale": [(0.25, 0.5)],  # the share that is kept for the last stage alone
}

# Orthonormal bases, for families that are not bosonic
BASIS_ROUGH_STEPS, BASIS_STEPS = 40, 1000
BASIS_ROOM = 3  # times the states' span: spare dimensions give more outcomes, at a cubic cost
RANDOM_BASES, FOLLOWED_BASES = 8, 3
NUDGE = 0.05  # off the symmetric bases, which are saddles in a symmetric problem
