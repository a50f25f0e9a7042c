"""A curator's calls about members, tokens and releases."""

from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import Message

from aliquot.wire.certificates import Role
from aliquot.wire.v1 import admin_pb2
from aliquot_server.administration import CALLS, Administration, only_reads
from aliquot_server.home import CoordinatorHome
from aliquot_server.services.auth import Authenticator, Context
from aliquot_server.store.database import Connection
from aliquot_server.store.members import Member

# An invite, the largest item, is under 4 KiB, so a part fits in a message.
MAX_ITEMS_PER_PART = 500


def add_admin_service(server: grpc.aio.Server, coordinator: CoordinatorHome, gate: Authenticator) -> None:
    async def answer(call: str, request: Message, context: Context) -> Any:
        def act(connection: Connection, member: Member) -> tuple[Administration, Any]:
            administration = Administration(coordinator, connection, member.name)
            return administration, CALLS[call](administration, request)

        async with gate.call(context, call, Role.CURATOR) as caller:
            administration, response = await (caller.read if only_reads(call) else caller.write)(act)
            administration.log_changes()
            return response

    async def stream(call: str, request: Message, context: Context) -> AsyncIterator[Message]:
        for part in _parts(await answer(call, request, context)):
            yield part

    service, handlers = admin_pb2.DESCRIPTOR.services_by_name["AdminService"], {}
    for method in service.methods:
        handler, behaviour = (
            (grpc.unary_stream_rpc_method_handler, stream)
            if method.server_streaming
            else (grpc.unary_unary_rpc_method_handler, answer)
        )
        handlers[method.name] = handler(
            partial(behaviour, method.name),
            getattr(admin_pb2, method.input_type.name).FromString,
            getattr(admin_pb2, method.output_type.name).SerializeToString,
        )
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service.full_name, handlers)])


def _parts(response: Message) -> Iterator[Message]:
    """Messages that merge into this one."""
    for field, value in response.ListFields():
        if not field.is_repeated:
            yield type(response)(**{field.name: value})
            continue
        for start in range(0, len(value), MAX_ITEMS_PER_PART):
            yield type(response)(**{field.name: value[start : start + MAX_ITEMS_PER_PART]})
