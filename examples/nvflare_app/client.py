"""A site. It knows nothing of robustagg. Its argument is the number of sites, and the last of them sends noise."""

import sys

import nvflare.client as flare
import torch
from model import Net, load_partition
from torch import Tensor, nn

LOCAL_STEPS = 50
BATCH_SIZE = 32


def fit(model: nn.Module, inputs: Tensor, labels: Tensor) -> None:
    """Train the model in place, with SGD on random batches."""
    model.train()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for batch in torch.randint(len(labels), (LOCAL_STEPS, BATCH_SIZE)):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs[batch]), labels[batch])
        loss.backward()
        optimizer.step()


def measure_accuracy(model: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    """Return the share of the inputs that the model classifies correctly."""
    model.eval()
    predicted = model(inputs).argmax(dim=1)
    return (predicted == labels).float().mean().item()


def add_noise(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the state with huge noise on every entry but BatchNorm's integer counter."""
    noisy = dict(state)
    for key, value in state.items():
        if value.is_floating_point():
            noisy[key] = value + 1000 * torch.randn_like(value)
    return noisy


def main() -> None:
    """In each round, test the global model, train it, and send it back."""
    flare.init()
    site_count = int(sys.argv[1])
    site_name = flare.get_site_name()  # The simulator's names are site-1, site-2 and so on.
    site_number = int(site_name.rpartition("-")[2])
    inputs, labels = load_partition(site_number - 1, site_count, test=False)
    test_inputs, test_labels = load_partition(site_number - 1, site_count, test=True)
    model = Net()

    while flare.is_running():
        received = flare.receive()
        model.load_state_dict(received.params)
        accuracy = measure_accuracy(model, test_inputs, test_labels)
        print(f"round {received.current_round}, site-{site_number}: the global model's accuracy is {accuracy:.3f}")

        fit(model, inputs, labels)
        state = model.state_dict()
        if site_number == site_count:
            state = add_noise(state)
        reply = flare.FLModel(
            params=state, metrics={"accuracy": accuracy}, meta={"NUM_STEPS_CURRENT_ROUND": LOCAL_STEPS}
        )
        flare.send(reply)


if __name__ == "__main__":
    main()
