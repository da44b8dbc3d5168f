"""One fit on files, in a fresh process so that its peak memory is its own."""

import contextlib
import io
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_shrinkpolicy import ShrinkagePolicy, estimate_effects

ROLES = {"outcome": "y", "treatment": "t", "by": ["a", "b", "c"]}


def write_parquet(folder, data, copies):
    """Write the rows again and again with new noise, in files of 2.5 million."""
    rng, pieces = np.random.default_rng(1), range(0, len(data), 2_500_000)
    for copy in range(copies):
        noisy = data.assign(y=data["y"] + rng.normal(size=len(data)))
        for start in pieces:
            noisy[start : start + pieces.step].to_parquet(folder / f"{copy}-{start}.parquet")


def measure(job, path):
    command = [sys.executable, __file__, job, path]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def open_frame(job, path):
    if job == "duckdb":
        import duckdb

        duckdb.execute("SET enable_progress_bar = false")
        return duckdb.read_parquet(f"{path}/*.parquet")
    if job == "polars":
        import polars

        return polars.scan_parquet(f"{path}/*.parquet")
    if job == "dask":  # its default scheduler: threads in this process
        import dask.dataframe

        return dask.dataframe.read_parquet(path)
    return pd.read_csv(path) if path.endswith(".csv") else pd.read_parquet(path)


def summarise(job, path):
    if job != "command":
        effects = estimate_effects(open_frame(job, path), **ROLES)
        return ShrinkagePolicy().fit_effects(effects).summary()
    from sklearn_shrinkpolicy.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as output:
        main(
            [
                "fit",
                path,
                *["--outcome", "y", "--treatment", "t", "--by", "a", "b", "c", "--format", "csv"],
            ]
        )
    return pd.read_csv(io.StringIO(output.getvalue()))


def run(job, path):
    start = time.perf_counter()
    summary = summarise(job, path)
    seconds = time.perf_counter() - start
    # Linux only: getrusage would include the peak of the process that started this one
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]
    return {
        "through": job,
        "rows": int(summary["n_treated"].sum() + summary["n_control"].sum()),
        "groups treated": int(summary["decision"].sum()),
        "seconds": seconds,
        "peak, GB": int(peak) * 1024 / 1e9,
    }


if __name__ == "__main__":
    print(json.dumps(run(*sys.argv[1:])))
