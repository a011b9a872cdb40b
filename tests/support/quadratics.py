"""A federation whose optimum is known."""

import numpy as np

from robustagg import Reputation, aggregate


def no_fault(steps):
    pass


class Quadratics:
    """Clients whose losses are bowls around their own optima, and a model that is trained on their steps.

    A step goes a fifth of the way to the client's optimum. A fault is a function that changes the steps in place.
    """

    def __init__(self, n=12, d=200, seed=0, strict=False):
        self.generator = np.random.default_rng(seed)
        self.optima = self.generator.normal(size=(n, d))
        self.model = 3 * self.generator.normal(size=d)
        self.reputation = Reputation(strict)

    def round(self, fault=no_fault, **options):
        self.steps = 0.2 * (self.optima - self.model) + 0.01 * self.generator.normal(size=self.optima.shape)
        fault(self.steps)
        result = aggregate(self.model + self.steps, origin=self.model, reputation=self.reputation, **options)
        self.model = result.value
        return result

    def run(self, rounds, fault=no_fault, **options):
        """Train for some rounds, and return the last one's result."""
        for _ in range(rounds):
            result = self.round(fault, **options)
        return result


def scaled(clients, factor):
    def fault(steps):
        steps[clients] *= factor

    return fault
