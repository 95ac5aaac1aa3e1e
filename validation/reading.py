"""How the time to read a table grows with its rows: python validation/reading.py"""

import tempfile
import time
from pathlib import Path

import numpy as np

from pm_lognormal.io.formats import read_table
from pm_lognormal.io.values import numbers


def seconds_to_read(rows, folder):
    path = Path(folder, "table.csv")
    values = np.random.default_rng(0).uniform(0, 100, (rows, 3))
    np.savetxt(path, values, fmt="%.5f", delimiter=",", header="x,y,value", comments="")
    start = time.process_time()
    table = read_table(path)
    for column in table.columns:
        numbers(table, column)
    return time.process_time() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            print(f"{rows:>9,} rows of 3 columns: {seconds_to_read(rows, folder):.1f} s of CPU")
