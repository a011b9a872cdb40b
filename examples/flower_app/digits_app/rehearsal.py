"""Ways in which a site can be odd, for rehearsing a pilot. The run config names the site that gets each."""

from torch import Tensor


def wrong_labels(labels: Tensor) -> Tensor:
    """Return the labels as a site with a wrong code table has them: 9 for 0, 8 for 1, and so on."""
    return 9 - labels


def turned_images(inputs: Tensor) -> Tensor:
    """Return the images turned by a quarter. Such a site is honest, and its data merely differ."""
    return inputs.reshape(-1, 8, 8).rot90(dims=(1, 2)).reshape(-1, 64)


def reversed_update(received: dict[str, Tensor], trained: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the model that lies as far from the received one as the trained one does, but the opposite way."""
    state = dict(trained)
    for key, value in trained.items():
        # BatchNorm's statistics stay as they are, since a negative variance would give the site away at once.
        if key.endswith(("weight", "bias")):
            state[key] = 2 * received[key] - value
    return state
