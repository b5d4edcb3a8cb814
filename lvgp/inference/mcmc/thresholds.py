"""Every number that steers the sampler, beside its reason.

None of them changes the distribution that is sampled. A poor value only costs time.
"""

# Stopping
MAX_RHAT = 1.02  # Over a thousand knots, the largest R-hat passes the usual 1.01 by chance.
MAX_NESTED_RHAT = 1.01  # Superchains' means then differ by under a seventh of an sd.
MIN_ESS = 400  # Vehtari and others (2021): enough for R-hat itself to be reliable.
WATCHED = 24  # Ranking every variable is slow, so it waits until this many suspects pass.
STALLED = 2.5  # Chains that need over this many times their length have stalled.
HOPELESS = 2.0  # With no remedy left, those that need over this many budgets are stopped.

# Starting
DISPERSION = 1.5  # Chains start this much wider than the Laplace fit, so that R-hat can fail.
CHUNK = 25  # Iterations between adaptations and checkpoints; the cost of a call is then small.
WINDOWS = 12  # Chunks that adaptation remembers, which bounds the memory of a long warm-up.

# The transport
FRAMES = 2  # The surface's posterior is measured at twice this many values of z for each entry.
DESIGN_WIDTH = 1.1  # Their spread over Laplace's, since the posterior's tails are longer.
SPAN = 1.5  # In posterior sds. Past about two spans, the effect of z stops bending.
SQUARES_PENALTY = 0.1  # A ridge that keeps the bends small where the design cannot tell them apart.
LEADERS = 8  # The most loose knots that the shear follows.
SHEAR_PROBES = 128  # Draws to which it is fitted; each costs three solves.
LEADER_ODDS = 4.0  # A leader explains this many times what a knot would by chance,
LEAST_LEAD = 0.2  # and bends the sheet by at least this mean square, in posterior sds.
CURVATURE_REACH = 0.5  # The width of the next draws. Wider ones reach places of no real weight.
CURVATURE_DRAWS = 8  # Draws over which curvature is averaged; each costs a linearisation.

# Warm-up, in iterations a chain
WARMUP = 75  # Three updates bring the step size near its target, and nothing else is tuned.
GIBBS_WARMUP = 200  # Its ellipses come from the prior, so it is slow to leave the start.
NUTS_WARMUP = 100

# Trajectories
TARGET_ACCEPTANCE = 0.85  # Above the textbook 0.65, because the tails are more curved.
STALLED_ACCEPTANCE = 0.93  # After a stall, whose usual cause is a ridge too narrow for the steps.
FIRST_STEP = 0.25  # Radians; below the adapted step on real chains, as the start is dispersed.
LARGEST_STEP = 0.6  # Longer ones gain little, and are refused where a wing is stiff.
SMALLEST_STEP = 0.02  # With less, a chain that starts where the density is zero could not leave.
STEP_JITTER = 0.2  # Steps vary by this share, so that no trajectory returns to where it began.
SHORT_SHARE = 0.1  # This share of trajectories takes small steps, to leave a narrow place.
SHORT_STEP = 0.35  # Their steps are this share of the usual one.
TRAJECTORY_LENGTH = 2.15  # Radians. z and the wings want more, but near a half turn squares stick.
SLOW_CORRELATION = 0.5  # A knot whose draws follow each other this closely is on a curved ridge.
SLOW_LENGTH = 4.6  # Such a knot mixes as the square of the length. Whole half turns would resonate.
PATIENCE = 400  # Draws a chain, after which stalled chains warm up again with longer trajectories.
LENGTHENING = 2.5  # By this factor.
LONGEST_TRAJECTORY = 15.0  # So that can happen twice at most.
FIRST_LENGTH = 1.5  # The first chunk only has to leave the start.
MOST_STEPS = 150  # Bounds the cost of an iteration where the step has become tiny.

# Chains in lockstep
FIRST_KICKS = 8  # Enough for the usual length at the step that index chains adapt to.
LEAST_COVERED = 0.75  # Of the length. More kicks compile anew, so a little less is put up with.
LOCKSTEP_EVALUATIONS = 3  # The trajectory's end, and two attempts of a slice.
LOCKSTEP_PATIENCE = 75  # Many chains need few draws, so by then they have not left their starts.

# Elliptical slices
SLICES = 1  # After each trajectory. They move a chain wherever trajectories are refused.
ARC_PER_STEP = 3.0  # The arc that a slice searches, in steps. Most of a whole ellipse is refused.
SLICE_ATTEMPTS = 2  # Chains wait for each other, so a slice that has not moved by then stays.
