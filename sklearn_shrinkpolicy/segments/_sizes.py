"""How many rows, cells and digits are enough, for every step that has to ask."""

# Samples are in random order, so their first rows can stand for all.
GLANCE = 5000  # rows that are enough to tell the size of a term, or how the columns are related
MAX_ROWS = 200_000  # rows that are enough for a pilot, a model of the outcome, or a tree's splits

DIGITS = 7  # that are compared, so that the outcome's units cannot break a tie
MAX_CELLS = 100_000  # in a table over two features
FEW_ROWS = 30  # fewer people than this cannot show their own mean and variance
