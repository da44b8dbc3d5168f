"""The limit that keeps a summary from becoming a copy of the rows."""

MAX_CELLS = 4_000_000


def check_size(n_cells: int) -> None:
    """Raise if a summary has too many combinations of group and arm to collect."""
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"The data has more than {MAX_CELLS:,} combinations of group, arm and any stratum, so "
            "their summary would be about as large as the rows. Bin continuous columns, and leave "
            "out identifiers. For so many strata, collect the rows into pandas or Polars."
        )
