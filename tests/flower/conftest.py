import pytest

from tests.support.rounds import on_legacy, on_messages


@pytest.fixture(params=[on_messages, on_legacy])
def federate(request):
    return request.param
