"""Timing that the benchmarks share."""

import time
import tracemalloc

import numpy as np
import pandas as pd


def race(runners, repeats):
    """Return each runner's median seconds. They take turns, so that a busy spell hits them all."""
    seconds = {name: [] for name in runners}
    for _ in range(repeats):
        for name, run in runners.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(values)) for name, values in seconds.items()}


def show(title, records):
    table = pd.DataFrame(records).to_string(index=False, float_format="{:.5g}".format)
    print(f"\n{title}\n{table}", flush=True)


def peak_memory(run):
    """Return the most bytes that a call holds at once."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
