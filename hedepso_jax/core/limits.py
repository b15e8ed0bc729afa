"""The largest sizes that are accepted. They keep 32-bit counters and indices from overflowing."""

MAX_DIM = 1_000_000
MAX_POPULATION = 1_000_000
MAX_COORDINATES = 100_000_000  # population × dimension
MAX_RUNS = 10_000_000
MAX_EVALS = 2_000_000_000
MAX_RECORDS = 100_000
# Beyond these, the folder and the tables of a study would be too large to use.
MAX_CELLS = 100_000  # algorithms × problems
MAX_STUDY_RUNS = 100_000_000
