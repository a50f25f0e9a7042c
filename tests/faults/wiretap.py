"""A balancer on loopback that holds the run's own keys, so that it can read uploads and cut them."""

import asyncio
import contextlib
import datetime as dt
import itertools
import signal
import ssl
from collections import defaultdict

from google.protobuf.message import DecodeError

from aliquot.wire import certificates
from aliquot.wire.identity import Identity
from aliquot.wire.v1 import site_pb2
from aliquot_server.authority import Authority

_PREFACE_BYTES, _FRAME_HEADER_BYTES, _MESSAGE_HEADER_BYTES = 24, 9, 5
_DATA = 0


def split_messages(stream):
    """The whole gRPC messages at the start of a stream's bytes."""
    messages, start = [], 0
    while (body := start + _MESSAGE_HEADER_BYTES) <= len(stream):
        start = body + int.from_bytes(stream[start + 1 : body])
        if start <= len(stream):
            messages.append(bytes(stream[body:start]))
    return messages


def opening_receipt(stream):
    """The signed receipt that starts an upload, and the length of its message. None for any other call."""
    for first in split_messages(stream)[:1]:
        with contextlib.suppress(DecodeError):
            if (signed := site_pb2.UploadRequest.FromString(first).receipt).signature:
                return signed, _MESSAGE_HEADER_BYTES + len(first)
    return None


class _Cut(Exception):
    pass


class _Call:
    def __init__(self):
        self.sent, self.number, self.cut = bytearray(), None, None

    def cut_offset(self):
        """How many of the call's bytes get through; None for all."""
        if self.cut is None:
            return None
        receipt_end = opening_receipt(self.sent)[1]
        return {
            "in the receipt": int(self.cut.chance * receipt_end),
            "after the receipt": receipt_end,
            "in the rows": receipt_end + 1 + int(self.cut.chance * 3_000),
        }.get(self.cut.place)


class Wiretap:
    def __init__(self, line, federation):
        self._line, self._federation = line, federation
        self._uploads, self._turns = itertools.count(1), itertools.count()
        self._clients, self._ports, self._members = {}, federation.replica_ports, set()

    async def serve(self):
        authority = Authority.load(self._federation.hub)
        key, certificate = authority.issue_server(["127.0.0.1"], dt.timedelta(days=1))
        context = self._context(ssl.PROTOCOL_TLS_SERVER, "server", authority.certificate, certificate, key)
        server = await asyncio.start_server(self._relay, "127.0.0.1", self._federation.port, ssl=context)
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, self._drop_hung_replica)
        await server.serve_forever()

    def _drop_hung_replica(self):
        """What a balancer does on a failed health check, though this hangs up on every member."""
        self._ports.remove(self._line.ask("hung_port"))
        for member in self._members:
            member.transport.abort()

    def _context(self, protocol, name, authority, certificate, key):
        pair = self._federation.folder / f"wiretap-{name}.pem"
        pair.write_bytes(certificates.key_pem(key) + certificates.certificate_pem(certificate))
        context = ssl.SSLContext(protocol)
        context.load_cert_chain(pair)
        context.load_verify_locations(cadata=certificates.certificate_pem(authority).decode())
        context.verify_mode = ssl.CERT_REQUIRED
        context.set_alpn_protocols(["h2"])
        return context

    async def _dial_replica(self, name):
        if name not in self._clients:
            held = Identity.load(self._federation.home_of(name))
            parts = (name, held.authority, held.certificate, held.key)
            self._clients[name] = self._context(ssl.PROTOCOL_TLS_CLIENT, *parts)
        ports = self._ports
        turn = next(self._turns) % len(ports)
        for port in ports[turn:] + ports[:turn]:
            with contextlib.suppress(OSError):
                return await asyncio.open_connection("127.0.0.1", port, ssl=self._clients[name])
        raise ConnectionRefusedError

    async def _relay(self, member_in, member_out):
        subject = member_out.get_extra_info("peercert")["subject"]
        name = dict(itertools.chain(*subject))["commonName"]
        calls, writers = defaultdict(_Call), [member_out]
        self._members.add(member_out)
        try:
            replica_in, replica_out = await self._dial_replica(name)
            writers.append(replica_out)
            async with asyncio.TaskGroup() as directions:
                directions.create_task(self._up(name, calls, member_in, replica_out))
                directions.create_task(self._down(calls, replica_in, member_out))
        except* (OSError, EOFError, _Cut):
            pass
        finally:
            self._members.remove(member_out)
            for writer in writers:
                writer.transport.abort()

    async def _up(self, name, calls, reader, writer):
        writer.write(await reader.readexactly(_PREFACE_BYTES))
        while True:
            header, kind, stream, payload = await _read_frame(reader)
            if kind == _DATA:
                call, passed = calls[stream], len(calls[stream].sent)
                self._record(name, call, payload)
                offset, is_last = call.cut_offset(), header[4] & 1
                if is_last and call.cut and call.cut.place == "before the last byte":
                    self._cut(call, writer, (header + payload)[:-1])
                if offset is not None and (offset <= len(call.sent) or is_last):
                    # As a whole frame, so that the coordinator's gRPC takes in what came before the cut.
                    part = payload[: offset - passed]
                    self._cut(call, writer, len(part).to_bytes(3) + bytes([_DATA, 0]) + header[5:] + part)
            writer.write(header + payload)
            await writer.drain()

    async def _down(self, calls, reader, writer):
        while True:
            header, kind, stream, payload = await _read_frame(reader)
            if kind == _DATA and (call := calls[stream]).number and payload:
                self._file(call, "answer", payload)
                if call.cut:
                    self._cut(call, writer, b"")
            writer.write(header + payload)
            await writer.drain()

    def _record(self, name, call, payload):
        call.sent += payload
        if call.number:
            self._file(call, "sent", payload)
        elif opening_receipt(call.sent):
            call.number = next(self._uploads)
            self._file(call, "site", name.encode())
            self._file(call, "sent", call.sent)
            call.cut = self._line.ask("upload_began")

    def _file(self, call, suffix, content):
        with (self._federation.wire / f"{call.number:04}.{suffix}").open("ab") as file:
            file.write(content)

    def _cut(self, call, writer, last_bytes):
        writer.write(last_bytes)
        self._line.ask("upload_cut", call.cut)
        raise _Cut


async def _read_frame(reader):
    header = await reader.readexactly(_FRAME_HEADER_BYTES)
    payload = await reader.readexactly(int.from_bytes(header[:3]))
    return header, header[3], int.from_bytes(header[5:]), payload
