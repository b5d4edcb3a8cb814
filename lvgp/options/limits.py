"""The largest inputs that lvgp takes. Anything past them is refused at once."""

from __future__ import annotations

MAX_BYTES = 256 * 2**20  # Of one input file.
MAX_ROWS = 1_000_000  # Of one input file, over all of its dates.
MAX_QUOTES = 200_000  # Of one chain.
MAX_EXPIRIES = 256
MAX_MATURITY = 50.0  # In years.
MAX_DATES = 10_000  # On which a user's own payoff needs the path.
MAX_KNOTS = 4096
MAX_DRAWS = 200_000  # Over all chains.
MAX_VALUES = 100_000_000  # Draws times points in one array, which is then 800 MB.
MAX_SEED = 2**63 - 1
MAX_SCENARIOS = 2000
MAX_POSITIONS = 20_000  # Of one book.
MAX_EXOTICS = 1000  # The positions of one book that are not vanillas, stock or cash.
