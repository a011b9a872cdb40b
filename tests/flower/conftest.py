import pytest

from tests.support.rounds import on_legacy, on_messages


@pytest.fixture(params=[on_messages, on_legacy])
def federate(request):
    """Run the test on each of Flower's APIs. The value is `on_messages` or `on_legacy`."""
    return request.param
