"""Every tuning constant of the search, with its reason. The other files hold only its method.

benchmarks/heuristics.py measures what the heuristics among them earn. docs/architecture.md
defines the words design, template, landscape, finalist and allowance.
"""

from typing import NamedTuple


class Effort(NamedTuple):
    screened: int  # log2 of the number of quasi-random starts that are scored
    followed: int  # so many of the best get the first, rough steps of descent
    finished: int  # so many of those descend all the way


# How many starts. The loss has many local minima with photon counters, and few with homodyne or
# heterodyne (dyne) detectors.
EFFORT = {
    "one dyne": Effort(4, 2, 1),
    "one counter": Effort(9, 10, 3),
    "dynes": Effort(6, 4, 2),
    "counters": Effort(8, 8, 3),
    "mixed": Effort(6, 4, 2),
    "simpler": Effort(5, 3, 1),  # it also starts from the circuit that it simplifies
    "matrices": Effort(5, 3, 1),  # each design is slow in a large number basis
}
MANY_SHOT_HALVINGS = 2  # of the starts for many shots, whose loss has fewer local minima
FEWEST_SCREENED = 4  # log2 of the fewest starts

# Which modes and nodes (survey.py)
MOST_MODES = 3  # the cost of joint counts is exponential in the modes
MOST_QUADRATIC_MODES = 24  # above this the quadratic projection alone takes many seconds
STRIDE = 0.9  # the distance between nodes, in sds of one shot, that no measurement resolves
NODES_PER_STRIDE = 3  # more than 1, because nodes are dense where the prior is, not evenly
FEWEST_NODES, MOST_NODES = 32, 1200  # fewer bias a counter's loss, and more are too slow
MOST_LEVELS = 12  # by this level every rule has more than MOST_NODES
BULK = 0.4999  # the prior's weight on each side of the median that sets the number of nodes
FAR_APART = 2e-3  # nodes with this much weight may be more than a stride from their neighbours
FAINT_NODE = 1e-5  # a node with this share of the mean importance changes no design
LISTED_NODES = 160  # for a prior that lists points in several parameters
BOX_FILLING = 0.7  # for several parameters, the share of their box that is not empty corners
FEWEST_ALONG = 4  # nodes along each of several parameters
SPARE_SQUEEZING = 4.0  # the largest r beyond the states' own; more could gain only a share e^-8
SPARE_SQUEEZING_ON_MATRICES = 0.8  # more would need too large a number basis

# The nodes for many shots. The cost is the square of their number.
MANY_SHOT_NODES = {1: 64, 2: 196}  # the fewest, for one parameter and for several
MOST_MANY_SHOT_NODES = 300
SURPLUS = 4  # they are thinned from a rule with this many times more
NOISE_NODES = (7, 3)  # for a single noise, and for each of several
MOST_NOISY_STATES = 500  # the nodes times the nodes of the noise

# The accuracy of the landscape
ROUGH_SAMPLES, FINE_SAMPLES, TIDY_SAMPLES = 7, 9, 11  # log2 of the dyne outcomes that are drawn
CHECK_SAMPLES = 2  # the end of a descent is scored with 2^this times more
FOLDED_COUNTS = 1e-5  # the weight with which high counts may alias onto low ones
EMPTY_CELL = 1e-12  # a smaller probability is only rounding error, and gets no derivative
SPILL = 1e-6  # the probability that may reach the edge of a number basis
ROOM = 130  # number states beyond twice the cutoff; designs that need more are rarely useful

# The most photons that each counter resolves, by the number of counters. The number of outcomes
# is exponential in that number.
SCREENED_PHOTONS = {1: 120, 2: 11, 3: 4}  # while starts are scored
SEARCHED_PHOTONS = {1: 2000, 2: 15, 3: 5}  # during descent
EMITTED_PHOTONS = {1: 20_000, 2: 127, 3: 11}  # in the circuit that is returned
PHOTONS_BESIDE_DYNE = 16  # fewer with a dyne detector too, since each draw needs all the counts
PHOTONS_TIMES_NODES = 100_000  # keeps one design's table in the processor's cache
SEARCH_TAIL, EMITTED_TAIL = 1e-3, 1e-8  # the probability of higher counts: in descent, at the end
COUNT_MARGIN = 1.5  # resolve this many times more, or rounding decides where a descent stops
TRUSTED_TAIL = 1e-2  # if higher counts are more likely than this, the landscape's loss is unsafe

# The starts (starts.py, angle.py)
SCATTERED, NULLING = 0.55, 0.3  # the shares that displace at random, and a state to the vacuum
AMPLIFIED = 2.5  # the r of starts that amplify one quadrature, which suits a lossy dyne detector
# A counter behind a strong squeezer measures |x|, which is a saddle point of the loss. The minima
# lie beside it. So starts with r above STRONG are displaced along x by OFF_CENTRE vacuum sds.
STRONG, OFF_CENTRE = 1.0, 3.5
DISTINCT = 0.45  # starts that are nearer than this would reach the same minimum
ANGLES = 16  # the angles that are scanned for one homodyne detector
ANGLE_BRACKET = 0.03  # each minimum of the scan is refined at least this far to either side
ANGLE_TOLERANCE = 2e-5  # an error in the angle that changes a loss by about 1e-9
ANGLE_TIE = 1e-7  # angles whose losses differ by less than this share are equally good

# The descent (descent.py, template.py). Tolerances are shares of `Landscape.scale`.
FIRST_STEP, LONGEST_STEP = 0.3, 1.0  # minima are about a radian, or a unit of r, wide
SUFFICIENT_DECREASE, STEEP = 1e-4, 0.9  # the usual constants of Armijo's and Wolfe's conditions
ROUGH_STEPS, FINE_STEPS = 14, 70  # enough to rank the starts, and to converge
ROUGH_TOLERANCE, FINE_TOLERANCE = 1e-4, 2e-6  # a descent stops when a step gains less
ROUNDS = 3  # fine descents: one can end at a brighter design, which needs more counts
ROUND_GAIN = 1e-4  # stop when a round gains less than this share
NEWTON_STEPS, HESSIAN_STEP = 4, 1e-5  # the last steps, and the step of their finite differences
FLAT = 1e-4  # below this share of the largest curvature, a finite difference is mostly error

# A template is dropped if its loss is above the best by more than this share of `Landscape.scale`.
ROUGH_GAP = 0.025  # after the rough descent
FINE_GAP = 0.01  # after the fine descent; the landscape's losses are good to about half of this

# The choice of a circuit (search.py, tidying.py)
ALLOWANCE = 1e-3  # the share of the loss that a simpler circuit may add
ALLOWED_GAIN = 0.1  # but it may not lose more than this share of the gain over the prior
FIRST_LOOK_GAP = 2.0  # drop a finalist whose loss at level 0 is this many allowances too high
PRUNING_SHARE = 0.7  # removing parts may use this share of the allowance; the rest is for errors
MOST_PRUNED = 14  # larger circuits are not pruned, since the trials grow as the square of the parts
ROUNDING_REACH = 0.05  # a setting this near a round value is tried there
DECIMAL_SCALES = 1e3, 1e4, 1e5  # the others are tried with 3, 4 and 5 decimals
ROUNDING_COST = 1e-6  # rounding may add this share of the loss
ROUGH_ROUNDING_COST = 5e-5  # or this share, with sampled outcomes or several modes
EQUAL_LOSS = 1e-6  # losses this close are equal: mirror images of a design end this far apart
EQUAL_PLANS = 2e-5  # between losses this close, the circuit with the rounder settings wins
REAL_EFFICIENCY, REAL_PHOTONS = 0.95, 10  # a good real bench, for the note in fragility.py

# The choice for many shots (many_shots.py)
ANGLE_HALVINGS = 3  # the step between homodyne angles is halved so often after the scan
TIED = 3e-3  # losses this close are equal, since that is about the noise of a forecast
LEADING = 3.0  # a candidate within this many standard errors of the best gets a full forecast

# Attenuators, for detectors that saturate (template.py)
UNSATURATED = 0.3  # no attenuator is needed below this many photons for each resolved count
ATTENUATION_STEP = 2.5  # the ratio between the efficiencies that are tried first
SAME_EFFICIENCY = 0.02  # a smaller relative change moves the loss by less than the allowance

# Stages (stages.py)
MOST_STAGED_MODES = 2  # a Kalman step costs the square of the modes
POLICY_NODES = 26, 300  # the fewest and the most: every stage of every shot updates all of them
ANGLE_DRAWS, POLICY_DRAWS = 10, 12  # log2 of the shots that score a first angle, and a policy
CHOICE_DRAWS = 14  # more for comparing numbers of stages, which cannot share random numbers
CLOSE_POLICIES = 0.03  # those are needed only if two losses are within this share of each other
FIRST_ANGLES = 8  # tried over half a turn; they avoid the axes, where symmetry would trap a policy
FOLLOWED_ANGLES = 3  # so many of the best are scored again with more shots
POLICY_GAIN = 7e-4  # a change must gain this share of the loss, or it may be sampling noise
STAGE_COUNTS = 2, 3, 4, 6, 8, 16, 32, 64  # each is tuned, up to the number that the bench allows
# Each option is tried in turn. Its values are tried in order, for as long as the loss falls.
POLICY_OPTIONS: dict[str, list[tuple[float, ...]]] = {
    "curvature": [(0.1, 0.3, 1.0)],  # see `Policy`
    "foresight": [(0.15, 0.5, 1.0)],  # see `Policy`
    "growth": [(1.5, 3.0, 5.0), (-1.5, -3.0)],  # the log of the last stage's share over the first's
    "finale": [(0.25, 0.5)],  # an extra share of the light for the last stage
}

# Orthonormal bases, for families that are not bosonic (projective.py)
RANDOM_BASES = 8  # starts, besides the eigenbases of the SPM operators
NUDGE = 0.05  # those eigenbases are also tried slightly changed, since they can be saddle points
BASIS_ROUGH_STEPS, BASIS_STEPS = 40, 1000  # of descent: for every start, and then for the best
BASIS_ROOM = 3  # search this many times the states' dimension: more outcomes help, at a cubic cost
