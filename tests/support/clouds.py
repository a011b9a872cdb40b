"""Rounds of updates in which a minority does its worst."""

import numpy as np


def honest_cloud(generator, n, d, offset=10.0):
    """Models that differ by far less than their norm."""
    return generator.normal(size=(n, d)) * generator.uniform(0.7, 1.4, (n, 1)) + offset * generator.normal(size=d)


def _one_enormous_coordinate(generator, points, f):
    faulty = points[:f].copy()
    faulty[np.arange(f), generator.integers(points.shape[1], size=f)] = 1e30
    return faulty


def _near_duplicates(radius, pull=1.0):
    def attack(generator, points, f):
        mean = points[f:].mean(0)
        return mean + pull * 0.3 * (points[0] - mean) + radius * generator.normal(size=points[:f].shape)

    return attack


def _nested_decoys(generator, points, f):
    """Each looks like the best centre on most columns, and hides a different scale in one."""
    faulty = np.tile(np.median(points, axis=0), (f, 1))
    faulty[:, -1] = 10.0 ** np.linspace(36, 4, f)
    return faulty


MINORITIES = {
    "none": lambda generator, points, f: points[:f],
    "zeros": lambda generator, points, f: 0.0,
    "1e20": lambda generator, points, f: 1e20,
    "denormals": lambda generator, points, f: generator.normal(size=points[:f].shape) * 1e-42,
    "a scale each": lambda generator, points, f: points[:f] * 10.0 ** np.linspace(-30, 30, f)[:, None],
    "one enormous coordinate": _one_enormous_coordinate,
    "identical inside": _near_duplicates(0.0),
    "identical at the edge": _near_duplicates(0.0, pull=10),
    "nearly identical, 1e-3": _near_duplicates(1e-3),
    "nearly identical, 1e-6": _near_duplicates(1e-6),
    "nearly identical, 1e-11": _near_duplicates(1e-11),
    "nested decoys": _nested_decoys,
}


def attacked_cloud(minority, seed, n=20, d=50, f=9):
    generator = np.random.default_rng(seed)
    points = honest_cloud(generator, n, d)
    points[:f] = MINORITIES[minority](generator, points, f)
    return generator.permutation(points)


def embed(points, d, seed=0):
    """The same distances in d dimensions. Gives the points and the map."""
    points = np.asarray(points, dtype=float)
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, points.shape[1])))[0].T
    return (points[:, :, None] * rotation).sum(1), rotation


def two_clusters(generator, n, d, radius):
    points = radius * generator.normal(size=(n, d)) / np.sqrt(d)
    axis = generator.normal(size=d)
    points[: n // 2] += axis / np.linalg.norm(axis)
    return points
