"""The benchmark suite, and the experiments of Dereziński and Warmuth's paper.

A benchmark times a *subject* in turn with its *rivals*. A *target* is a goal for its time or
memory. A pool has n rows and d columns, and a draw has s rows. MSD is the data set
YearPredictionMSD. See docs/performance.md.
"""
