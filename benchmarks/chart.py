"""Draw the README's chart from the table of suites in docs/benchmarks.md.

python benchmarks/chart.py
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

DOCS = Path(__file__).parents[1] / "docs"
COLOURS = ["#0072B2", "#56B4E9", "#333333", "#707070", "#A4A4A4", "#D4D4D4"]
NAMES = {
    "The model": "SegmentPolicy(max_segments=None)",
    "Segments": "SegmentPolicy(), the default",
}


def suites():
    text = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    header, _, *rows = re.search(r"(?m)^\| Suite \|.*\n(\|.*\n)+", text)[0].splitlines()
    cells = [[cell.strip(" *") for cell in row.split("|")[1:-1]] for row in (header, *rows)]
    table = pd.DataFrame(cells[1:], columns=cells[0]).set_index("Suite")
    return table.apply(pd.to_numeric, errors="coerce").dropna()


def main():
    figure, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
    table = suites().rename(columns=NAMES)
    table.plot.bar(ax=ax, color=COLOURS, width=0.8, rot=0, xlabel="")
    ax.set_title("Share of the attainable gain that is lost (lower is better)", loc="left")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(DOCS / "peers.png", dpi=110)


if __name__ == "__main__":
    main()
