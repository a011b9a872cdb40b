"""Gradients through the median, against finite differences and against Weiszfeld's iteration unrolled."""

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

from robustagg import AdaptiveClipping, Reputation, aggregate, geometric_median

pytestmark = pytest.mark.usefixtures("backend")


def random_leaf(*shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=dtype, generator=generator).requires_grad_()


def median(points, weights=None, **options):
    return aggregate(points, weights, differentiable=True, **options).value


@pytest.mark.parametrize("shape", [(6, 2), (4, 9), (5, 2, 3), (2, 4), (1, 3), (5, 1), (6, 1)])
def test_gradcheck_in_the_updates(shape):
    assert gradcheck(median, random_leaf(*shape))


@pytest.mark.parametrize("to_form", [torch.as_tensor, list])
def test_gradcheck_in_the_weights(to_form):
    weights = random_leaf(7).detach().abs().add(1).requires_grad_()
    assert gradcheck(lambda points, weights: median(points, to_form(weights)), (random_leaf(7, 3), weights))


@pytest.mark.parametrize("groups", [None, "entries"])
@pytest.mark.parametrize("n", [5, 6])
def test_gradcheck_with_containers_statistics_and_a_rejected_client(groups, n):
    def median_of_rows(points):
        updates = [{"a": row[:4].view(2, 2).T, "b": row[4:7], "running_var": row[7:], "n": 3} for row in points]
        updates[0]["b"] = None
        rejected = updates[1] | {"b": torch.full((3,), torch.nan)}
        value = median([rejected, *reversed(updates)], groups=groups)
        return value["a"], value["b"], value["running_var"]

    assert gradcheck(median_of_rows, random_leaf(n, 9))


def test_on_a_clients_own_point_the_gradient_goes_to_that_client():
    points = random_leaf(5, 3)
    weights = torch.tensor([1.0, 9, 1, 1, 1], dtype=torch.float64, requires_grad=True)
    assert gradcheck(median, (points, weights))
    median(points, weights).sum().backward()
    assert points.grad.tolist() == [[float(client == 1)] * 3 for client in range(5)]


@pytest.mark.parametrize(("n", "d"), [(9, 20_000), (300, 400), (300, 3)])
@pytest.mark.parametrize("scale", [1.0, 1e-25, 1e25])
def test_float32_agrees_with_an_unrolled_iteration(n, d, scale):
    points = random_leaf(n, d)
    direction = random_leaf(d).detach()
    estimate = points.mean(0)
    for _ in range(60):
        shares = 1 / (points - estimate).norm(dim=1)
        estimate = shares @ points / shares.sum()
    (expected,) = torch.autograd.grad(estimate @ direction, points)
    single = (points.detach() * scale).float().requires_grad_()
    median(single).backward(direction.float())
    assert (single.grad - expected).norm() < 1e-4 * expected.norm()


def test_modules_get_gradients_and_the_result_can_be_changed_in_place():
    models = [nn.Linear(3, 2) for _ in range(5)]
    geometric_median(models, differentiable=True)["bias"].mul_(2).sum().backward()
    torch.testing.assert_close(sum(model.bias.grad for model in models), torch.full((2,), 2.0))


def test_an_overflowed_gradient_is_passed_on():
    points = random_leaf(5, 3)
    median(points).backward(torch.tensor([1, torch.inf, 0], dtype=torch.float64))
    assert points.grad.isnan().all()


@pytest.mark.parametrize("options", [{"pre": [AdaptiveClipping(1)]}, {"reputation": Reputation()}])
def test_other_defences_are_refused(options):
    with pytest.raises(ValueError, match="differentiable cannot be combined"):
        median(random_leaf(5, 3), **options)
