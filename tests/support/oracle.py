"""The geometric median by a method that shares nothing with the package: damped Newton steps in extended precision."""

import mpmath
import numpy as np
import torch


def as_array(value):
    return value.detach().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value, dtype=float)


def norms(rows):
    """Row lengths without overflow or underflow."""
    return np.hypot.reduce(np.abs(rows), axis=-1)


def exact_median(points, weights=None, digits=None):
    """The median of the rows. Give `digits` for valleys too flat for float64; it is slow beyond a few dimensions."""
    points = as_array(points)
    weights = np.ones(len(points)) if weights is None else as_array(weights)
    for point in points[np.argsort(norms(points - np.median(points, axis=0)))[:40]]:
        distances = norms(points - point)
        others = distances > 0
        pull = weights[others] @ ((points - point)[others] / distances[others, None])
        if norms(pull) < weights[~others].sum() * (1 - 1e-12):
            return point
    centre = points[np.argmin(norms(points - np.median(points, axis=0)))]
    lengths = norms(points - centre)
    scale = np.sort(lengths)[len(points) // 2] or lengths.max()
    if digits:
        return _newton_with_digits(points, weights, centre, scale, digits)
    # Beyond 1e18 spreads only a point's direction matters.
    shifted = (points - centre) / np.maximum(scale, lengths / 1e18)[:, None]
    basis, triangle = np.linalg.qr(shifted.T)
    return centre + scale * (basis @ _newton(triangle.T, weights, np.sqrt, np.linalg.solve, 14))


def error_in_spreads(value, points, weights=None, digits=None):
    """The distance from the true median, less the output's rounding, over the clients' median distance from it."""
    truth = exact_median(points, weights, digits)
    dtype = value.dtype if isinstance(value, torch.Tensor) else torch.as_tensor(np.asarray(value)).dtype
    rounding = torch.finfo(dtype).eps * norms(truth) + torch.finfo(dtype).tiny * torch.finfo(dtype).eps
    excess = norms(as_array(value) - truth) - rounding
    return 0.0 if excess <= 0 else excess / np.median(norms(as_array(points) - truth))


def _newton(points, weights, sqrt, solve, decades):
    """Follow the minimisers of Σ w √(distance² + softening²) as the softening falls to nothing."""
    estimate = points[0] * 0
    for decade in range(decades + 1):
        softening = 10.0 ** (-2 * decade)
        for _ in range(100):
            offsets = estimate - points
            distances = sqrt((offsets**2).sum(1) + softening)
            gradient = (weights / distances) @ offsets
            hessian = (
                np.eye(len(estimate)) * (weights / distances).sum() - offsets.T * (weights / distances**3) @ offsets
            )
            step = solve(hessian, gradient)
            while (step @ step) > 1e-60:
                # The objective's change, written so that a far point does not swamp it.
                moved = sqrt(((offsets - step) ** 2).sum(1) + softening)
                if weights @ ((step @ step - 2 * offsets @ step) / (moved + distances)) < 0:
                    break
                step = step / 2
            estimate = estimate - step
            if step @ step < max(softening * 1e-6, 1e-26):
                break
    return estimate


def _newton_with_digits(points, weights, centre, scale, digits):
    def solve(matrix, vector):
        return np.array(list(mpmath.lu_solve(mpmath.matrix(matrix.tolist()), vector.tolist())))

    with mpmath.workdps(digits):
        lift = np.frompyfunc(mpmath.mpf, 1, 1)
        shifted = (lift(points) - lift(centre)) / scale
        estimate = _newton(shifted, lift(weights), np.frompyfunc(mpmath.sqrt, 1, 1), solve, 20)
        return (lift(centre) + estimate * scale).astype(float)
