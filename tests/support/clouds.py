"""Clouds of points that stand for a round's updates: n of them, in d dimensions, of which f may be faulty."""

import numpy as np


def honest_cloud(generator, n, d, offset=10.0):
    """Return (n, d) models that differ by far less than their norm, and each by a slightly different amount."""
    noise = generator.normal(size=(n, d))
    noise_scales = generator.uniform(0.7, 1.4, (n, 1))
    common_model = offset * generator.normal(size=d)
    return noise * noise_scales + common_model


def _one_enormous_coordinate(generator, points, f):
    faulty = points[:f].copy()
    columns = generator.integers(points.shape[1], size=f)
    faulty[np.arange(f), columns] = 1e30
    return faulty


def _near_duplicates(radius, distance=0.3):
    """Return a minority that gathers within about `radius` of one spot, `distance` spreads from the honest mean."""

    def minority(generator, points, f):
        honest_mean = points[f:].mean(0)
        spot = honest_mean + distance * (points[0] - honest_mean)
        return spot + radius * generator.normal(size=points[:f].shape)

    return minority


def _nested_decoys(generator, points, f):
    """Each looks like the best centre in all the columns but one, where each hides a different huge value."""
    faulty = np.tile(np.median(points, axis=0), (f, 1))
    faulty[:, -1] = 10.0 ** np.linspace(36, 4, f)
    return faulty


# Each function is given honest points, and returns what the first f clients send in their place.
MINORITIES = {
    "none": lambda generator, points, f: points[:f],
    "zeros": lambda generator, points, f: 0.0,
    "1e20": lambda generator, points, f: 1e20,
    "denormals": lambda generator, points, f: generator.normal(size=points[:f].shape) * 1e-42,
    "a scale each": lambda generator, points, f: points[:f] * 10.0 ** np.linspace(-30, 30, f)[:, None],
    "one enormous coordinate": _one_enormous_coordinate,
    "identical inside": _near_duplicates(0.0),
    "identical at the edge": _near_duplicates(0.0, distance=3.0),
    "nearly identical, 1e-3": _near_duplicates(1e-3),
    "nearly identical, 1e-6": _near_duplicates(1e-6),
    "nearly identical, 1e-11": _near_duplicates(1e-11),
    "nested decoys": _nested_decoys,
}


def attacked_cloud(minority, seed, n=20, d=50, f=9):
    """Return (n, d) updates in a random order, of which f come from the named one of the MINORITIES."""
    generator = np.random.default_rng(seed)
    points = honest_cloud(generator, n, d)
    points[:f] = MINORITIES[minority](generator, points, f)
    return generator.permutation(points)


def embed(points, d, seed=0):
    """Rotate (n, k) points into d dimensions, which keeps their distances. Return them and the (k, d) rotation."""
    points = np.asarray(points, dtype=float)
    random_matrix = np.random.default_rng(seed).normal(size=(d, points.shape[1]))
    orthonormal_columns, _ = np.linalg.qr(random_matrix)
    rotation = orthonormal_columns.T
    # Unlike a matrix product, this gives equal points exactly equal images.
    embedded = (points[:, :, None] * rotation).sum(1)
    return embedded, rotation


def two_clusters(generator, n, d, radius):
    """Return (n, d) points in two equal clusters of about this radius, whose centres are 1 apart."""
    points = radius * generator.normal(size=(n, d)) / np.sqrt(d)
    axis = generator.normal(size=d)
    points[: n // 2] += axis / np.linalg.norm(axis)
    return points
