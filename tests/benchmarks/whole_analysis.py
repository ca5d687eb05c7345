"""From a formula to a summary: against statsmodels, and against a tenth of the rows.

Run ``python tests/benchmarks/whole_analysis.py`` on an idle machine with 12 GB of memory.
"""

import tracemalloc

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits
from timing import least_time

import blockreg as br

N_COLUMNS = 100


def experiment(n_rows, block_size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N_COLUMNS, n_rows)).T).add_prefix("x")
    formula, rows = "y ~ " + " + ".join(data.columns), np.arange(n_rows)
    y = data.iloc[:, :10].sum(axis=1) + rows % 2 + rng.normal(size=n_rows)
    design = pd.DataFrame({"y": y, "z": rows % 2, "site": rows // block_size})
    return formula, pd.concat([design, data], axis=1)


def measure(formula, data):
    """Our seconds, and the peak of what we allocate."""

    def analyse():
        return str(br.ate(formula, data, treat="z", block="site").fit().summary())

    seconds = least_time(analyse, 25 if len(data) > 500_000 else 3)[0]
    tracemalloc.start()
    analyse()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def large(title, block_size, n_rows=1_000_000):
    small = measure(*experiment(n_rows // 10, block_size))
    formula, data = experiment(n_rows, block_size)
    seconds, peak = measure(formula, data)
    theirs = least_time(lambda: smf.ols(formula, data).fit(), 1)[0]
    print(
        f"{title}: {seconds:.2f} s, statsmodels {theirs:.2f} s ({theirs / seconds:.1f}x); "
        f"extra memory {peak / (8 * n_rows * N_COLUMNS):.2f} of the matrix. Over a tenth of the "
        f"rows and blocks: {seconds / small[0]:.1f}x the time, {peak / small[1]:.1f}x the memory",
        flush=True,
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        large("1,000,000 x 100, 10,000 blocks", 100)
        large("1,000,000 x 100, 500,000 pairs", 2)
