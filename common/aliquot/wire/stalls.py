"""A transfer on a slow line may take any time. One that stops moving is ended."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import grpc

Message = TypeVar("Message")

MIN_BYTES_A_SECOND = 2_000
STALL_SECONDS = 600
"""What a message of 1 MiB needs at that rate. Neither end sees progress within a message."""

TRANSPORT_OPTIONS = [
    # With a fixed window about one message is on its way, where probing would allow several.
    ("grpc.http2.bdp_probe", 0),
    # A ping and its answer queue behind that message.
    ("grpc.keepalive_timeout_ms", 1_000 * STALL_SECONDS),
    ("grpc.http2.ping_timeout_ms", 1_000 * STALL_SECONDS),
]


def send_all(start: Callable[[Iterator[Message]], Any], messages: Iterable[Message]) -> None:
    """Run the call that `start` begins, and cancel it if it takes no message for too long."""
    moved = time.monotonic()

    def watched() -> Iterator[Message]:
        nonlocal moved
        for message in messages:
            yield message
            moved = time.monotonic()

    call = start(watched())
    try:
        while (left := moved + STALL_SECONDS - time.monotonic()) > 0:
            try:
                call.result(left)
                return
            except grpc.FutureTimeoutError:
                continue
    finally:
        call.cancel()
    # A cancelled call is its own RpcError.
    raise call


def receive_all(call: Any) -> Iterator[Any]:
    """The responses of a streaming call, which is cancelled if one of them stalls."""
    while True:
        timer = threading.Timer(STALL_SECONDS, call.cancel)
        timer.daemon = True
        timer.start()
        try:
            response = next(call, None)
        finally:
            timer.cancel()
        if response is None:
            return
        yield response
