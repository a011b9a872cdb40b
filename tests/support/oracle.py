"""The geometric median by a method that shares nothing with the package: damped Newton steps on a softened objective.

The *spread* of some points is their median distance from their geometric median.
"""

import mpmath
import numpy as np
import torch

MOST_CANDIDATES = 40
FARTHEST = 1e18
"""Beyond this many typical distances, only a point's direction matters."""


def as_array(value):
    """Return a tensor, an array or a list as a float64 NumPy array."""
    if isinstance(value, torch.Tensor):
        return value.detach().double().numpy()
    return np.asarray(value, dtype=float)


def norms(rows):
    """Return the Euclidean norms along the last axis, without overflow or underflow."""
    rows = np.asarray(rows, dtype=float)
    with np.errstate(all="ignore"):
        lengths = np.array(np.sqrt(np.einsum("...i,...i->...", rows, rows)))
    # hypot never leaves the range, but it is too slow for every row.
    is_extreme = ~((lengths > 1e-100) & (lengths < 1e100))
    lengths[is_extreme] = np.hypot.reduce(np.abs(rows[is_extreme]), axis=-1)
    return lengths[()]


def exact_median(points, weights=None, digits=None):
    """Return the weighted geometric median of the rows of `points`.

    For valleys too flat for float64, give the number of decimal `digits` to work in. That is slow beyond a few
    dimensions.
    """
    points = as_array(points)
    weights = np.ones(len(points)) if weights is None else as_array(weights)
    from_middle = norms(points - np.median(points, axis=0))

    # Newton's method would only approach a median that is one of the points, so the most central are tested first.
    for point in points[np.argsort(from_middle)[:MOST_CANDIDATES]]:
        if _is_the_median(point, points, weights):
            return point

    centre = points[np.argmin(from_middle)]
    lengths = norms(points - centre)
    scale = np.sort(lengths)[len(points) // 2]
    if scale == 0:
        scale = lengths.max()
    if digits:
        return _newton_with_digits(points, weights, centre, scale, digits)

    scaled = (points - centre) / np.maximum(scale, lengths / FARTHEST)[:, None]
    # The median lies in the points' span, so n coordinates are enough.
    basis, coordinates = np.linalg.qr(scaled.T)
    estimate = _newton(coordinates.T, weights, np.sqrt, np.linalg.solve, decades=14)
    return centre + scale * (basis @ estimate)


def error_in_spreads(value, points, weights=None, digits=None):
    """Return the distance of `value` from the true median, less the rounding to its dtype, over the spread."""
    truth = exact_median(points, weights, digits)
    tensor = value if isinstance(value, torch.Tensor) else torch.as_tensor(np.asarray(value))
    limits = torch.finfo(tensor.dtype)
    least_subnormal = limits.tiny * limits.eps
    rounding = limits.eps * norms(truth) + least_subnormal

    error = norms(as_array(value) - truth) - rounding
    if error <= 0:
        return 0.0
    spread = np.median(norms(as_array(points) - truth))
    return error / spread


def _is_the_median(point, points, weights):
    """Return whether the weight at `point` exceeds the norm of the other points' gradient there."""
    offsets = points - point
    distances = norms(offsets)
    elsewhere = distances > 0
    gradient = weights[elsewhere] @ (offsets[elsewhere] / distances[elsewhere, None])
    return norms(gradient) < weights[~elsewhere].sum() * (1 - 1e-12)


def _newton(points, weights, sqrt, solve, decades):
    """Follow the minimiser of Σ w √(distance² + softening) as the softening's root falls from 1 to 10**−decades."""
    estimate = points[0] * 0
    for decade in range(decades + 1):
        softening = 10.0 ** (-2 * decade)
        for _ in range(100):
            step = _damped_step(estimate - points, weights, softening, sqrt, solve)
            estimate = estimate - step
            if step @ step < max(softening * 1e-6, 1e-26):
                break
    return estimate


def _damped_step(offsets, weights, softening, sqrt, solve):
    """Return Newton's step, to be subtracted from the estimate, halved until it lowers the softened objective."""
    distances = sqrt((offsets**2).sum(1) + softening)
    gradient = (weights / distances) @ offsets
    identity = np.eye(offsets.shape[1])
    hessian = identity * (weights / distances).sum() - offsets.T * (weights / distances**3) @ offsets

    step = solve(hessian, gradient)
    while step @ step > 1e-60:
        new_distances = sqrt(((offsets - step) ** 2).sum(1) + softening)
        # These are new_distances − distances, written so that a far point's rounding does not swamp the others.
        changes = (step @ step - 2 * offsets @ step) / (new_distances + distances)
        if weights @ changes < 0:
            break
        step = step / 2
    return step


def _newton_with_digits(points, weights, centre, scale, digits):
    """Run `_newton` on arrays of mpmath's numbers."""

    def solve(matrix, vector):
        solution = mpmath.lu_solve(mpmath.matrix(matrix.tolist()), vector.tolist())
        return np.array(list(solution))

    to_mpmath = np.frompyfunc(mpmath.mpf, 1, 1)
    sqrt = np.frompyfunc(mpmath.sqrt, 1, 1)
    with mpmath.workdps(digits):
        scaled = (to_mpmath(points) - to_mpmath(centre)) / scale
        estimate = _newton(scaled, to_mpmath(weights), sqrt, solve, decades=20)
        return (to_mpmath(centre) + estimate * scale).astype(float)
