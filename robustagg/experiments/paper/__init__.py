"""`robustagg paper`: reproduce the experiments of Wei, Yu, Ling and Neely (2018), section 5 and supplement 6.6.

In each experiment, every node of a network holds one point. The nodes must find the geometric median of all points
by exchanging estimates with their neighbours.

- `instance.py` generates these problems, and records a method's error on one.
- `methods.py` sets up the six methods that are compared. `baselines.py` implements those that are not in `solver/`.
- `study.py` runs every method on every problem and writes the results, which `figures.py` draws.
"""
