"""The numbers that steer the samplers of a dense prior. A poor value only costs time."""

# Choosing a scheme
MANY_KNOTS = 400  # Above it, one factorisation is dear, so a first date takes `TransportSlice`.
NARROW_ELLIPSES = 3.3  # Solves a move above which gradients go further than ellipses do.
KNOTS_PER_DIRECTION = 5  # With fewer, a projected factorisation saves too little.
LARGEST_UNSEEN = 1.0  # The directions left out may hold as much precision as the prior does.

# Warm-up, in iterations a chain
POOLED_WARMUP = 300  # Over all chains: enough draws to centre the proposal of z.
SHORTEST_WARMUP = 50  # Two chunks: one to leave the start, and one to adapt on.
LONG_WARMUP = 200  # For schemes that also learn a trajectory's length, or start far away.

# Draws a chain before a stalled scheme gives way
ELLIPTICAL_PATIENCE = 750  # Most runs have converged by then.

# Elliptical moves
MOST_MOVES = 12  # An iteration; more no longer lower the autocorrelation.
FEWEST_MOVES = 4  # With fewer, the factorisation for z would dominate the cost.
MOVES_BESIDE_HAMILTONIAN = 2  # They free a chain wherever trajectories are rejected.
MOVES_PER_ARC = 1.6  # Each further solve halves a move's arc, so moves go as 2 ** solves.
MOVES_PER_ARC_PROJECTED = 2.2  # There z mixes at once, and the surface holds the chains back.

# Hamiltonian moves
FIRST_STEP = 0.22  # Radians; near the adapted step on real chains.
TRAJECTORY_LENGTH = 4.5  # Radians; half would do for a Gaussian, but the wings' knots are not.
LONGEST_TRAJECTORY = 12.0  # Bounds the cost of an iteration.
TARGET_MIXING = 0.35  # One less the slowest knot's lag-one correlation.

# Moves of the hyperparameters
FEW_KNOTS = 200  # Up to it, a factorisation costs no more than a few solves.
CHEAP_TRIES = 4  # Moves an iteration there, since few quotes leave z loose and most are refused.
LOCAL_SHARE = 0.1  # Short steps, which leave a tail that the proposal covers poorly.
WALK_LOCAL_SHARE = 0.3  # A walk's steps are cheap, so more of them can be short.
LOCAL_STEP = 0.6  # In posterior deviations; near the optimum of 2.4 / sqrt(dimension).
WIDE_SCALE, WIDE_SHARE = 1.6, 0.08  # The wide component, which covers a skewed marginal.
FIRST_WALK, SHORTEST_WALK, LONGEST_WALK = 8, 4, 32  # The longest costs about one exact test.
TARGET_WALK_CORRELATION = 0.25  # Below it, the surface and not z limits the mixing.
DRAWS_TO_MOVE_CENTRE = 50  # Effective draws that weigh as much as the Laplace fit's centre.
DRAWS_TO_MOVE_COVARIANCE = 300  # The same for its covariance, which has more entries.
CURVATURE_DRAWS = 12  # Draws over which curvature is averaged; each costs a linearisation.
