"""Size limits that several steps share."""

# Samples are in random order, so their first rows can stand for all the rows. Higher limits are
# more precise, and slower.
# The rows that are used to estimate the size of a term, or how the columns are related.
GLANCE = 5000
# The rows that are used for a pilot model, a model of the outcome, or a tree's splits.
MAX_ROWS = 200_000

# Values are rounded to this many decimals before they are compared, so that floating-point error,
# which depends on the outcome's units, cannot break a tie.
DIGITS = 7
# The most cells in a table over two features. More allow finer tables, and take time and memory.
MAX_CELLS = 100_000
# The fewest people whose mean and variance are taken to be reliable. A lower value allows finer
# bins in a column's tails, with noisier estimates.
FEW_ROWS = 30
