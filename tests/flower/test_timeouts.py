"""A node that is slow or offline gave no reply. It is not rejected, in whichever form Flower reports it."""

from types import SimpleNamespace

import pytest
from flwr.app import Error, Message, RecordDict
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.superlink.fleet.grpc_bidi.grpc_bridge import GrpcBridgeClosed
from flwr.server.superlink.linkstate import utils as superlink

from robustagg.audit.command import run_audit
from robustagg.flower import FedGeometricMedian, legacy
from tests.support.federation import client, initial_parameters, run, run_legacy

HONEST = [client(number) for number in range(5)]
UNAVAILABLE = [
    Error(3, superlink.MESSAGE_UNAVAILABLE_ERROR_REASON),
    Error(3, "Reply message objects are unavailable. The sender may not have completed the upload"),
    Error(4, superlink.REPLY_MESSAGE_UNAVAILABLE_ERROR_REASON),
    Error(5, superlink.NODE_UNAVAILABLE_ERROR_REASON),
]
CRASH = Error(2, "<class 'TimeoutError'>:<'the database did not answer'>")


def raised_by_proxy(*errors):
    """What Flower's own proxy raises if its grid gives these replies."""
    grid = SimpleNamespace(send_and_receive=lambda messages: [Message(error, reply_to=messages[0]) for error in errors])
    with pytest.raises(ValueError, match="Message") as raised:
        GridClientProxy(105, grid, 1)._send_receive_recorddict(RecordDict(), "train", 30, 1)
    return raised.value


def legacy_audit(failure, folder):
    """The audit of three rounds in which node 105 fails so."""

    def fail(model, training):
        raise failure

    strategy = legacy.FedGeometricMedian(initial_parameters=initial_parameters(), audit=folder)
    run_legacy(strategy, [*HONEST, fail], rounds=3)
    return run_audit(folder)


def verdict(audit):
    (line,) = [line for line in audit.splitlines() if line.startswith("105 ")]
    return line.split()[1]


@pytest.mark.parametrize("error", UNAVAILABLE)
def test_an_expired_message_or_an_offline_node_is_silent_on_both_apis(error, tmp_path):
    assert verdict(legacy_audit(raised_by_proxy(error), tmp_path / "proxy")) == "silent"
    assert verdict(legacy_audit(Exception(error), tmp_path / "workflow")) == "silent"
    run(FedGeometricMedian(audit=tmp_path / "messages"), [*HONEST, lambda model, training: error], rounds=3)
    assert verdict(run_audit(tmp_path / "messages")) == "silent"


def test_a_timeout_is_silent_on_every_legacy_transport(tmp_path, caplog):
    for number, failure in enumerate([raised_by_proxy(), TimeoutError(), GrpcBridgeClosed()]):
        assert verdict(legacy_audit(failure, tmp_path / str(number))) == "silent"
    assert "Rejected" not in caplog.text


def test_a_client_that_raises_is_still_rejected(tmp_path):
    assert verdict(legacy_audit(raised_by_proxy(CRASH), tmp_path / "proxy")) == "misbehaves"
    assert verdict(legacy_audit(Exception(CRASH), tmp_path / "workflow")) == "misbehaves"
