"""From passes over the updates to a small set of points, measured precisely enough to find their median.

The geometric median depends only on the distances between the n updates, and lies in their span. So it can be found
among n points with at most n coordinates each, however large the model is.

- `measurement.py` chooses a centre and a scale, and measures the Gram matrix from which those points come.
- `review.py` chooses the precision, and judges afterwards whether the updates must be measured again.
- `subspace.py` is the *streaming* route, which finds the median without a Gram matrix when there are too many clients.
- `derivative.py` differentiates the median.
"""
