"""A small Flower app. Pickles under tests/ name its function and its classes, so those must keep their names."""

import numpy as np

from robustagg.flower import FedGeometricMedian

OPTIMA = 3 + np.random.default_rng(0).normal(size=(9, 40))
FAR_START = {"w": np.full(40, 10, "f4")}


def quadratic_clients(send_deltas=False):
    """Nine clients that each step a tenth of the way to their own optimum, except that the last steps away from it."""

    def client(optimum, sign):
        def train(model):
            step = sign * 0.1 * (optimum - model["w"])
            if send_deltas:
                return {"w": step.astype("f4")}
            return {"w": (step + model["w"]).astype("f4")}

        return train

    signs = [1] * 8 + [-1]
    return [client(optimum, sign) for optimum, sign in zip(OPTIMA, signs, strict=True)]


def train_on_server(server_round, model):
    """A reference for the Message API, which steps as the first client does."""
    (weights,) = model.to_numpy_ndarrays()
    return {"w": weights + 0.1 * (OPTIMA[0] - weights)}


class Counting(FedGeometricMedian):
    """A user's subclass with an attribute of its own."""

    rounds_seen = 0

    def aggregate_train(self, server_round, replies):
        self.rounds_seen += 1
        return super().aggregate_train(server_round, replies)


class OwnPickling(Counting):
    """A user's subclass that pickles its attributes itself, to leave one out."""

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "connection"}

    def __setstate__(self, state):
        vars(self).update(state)
        self.connection = None
