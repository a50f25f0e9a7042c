"""A relay that holds the coordinator's keys records every call that a real daemon makes."""

import contextlib
import datetime as dt
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
from google.protobuf import descriptor_pool, message_factory
from pyarrow import csv

from aliquot.rows import ArrayRows
from aliquot.tables.write import to_table
from aliquot.wire import certificates
from aliquot.wire.channel import open_enrolment_channel
from aliquot.wire.chunks import SampleDigest, decode_chunk
from aliquot.wire.identity import Identity
from aliquot.wire.receipts import open_receipt
from aliquot.wire.v1 import sample_pb2, site_pb2
from support.cli import COMMAND, aliquot
from support.coordinator import running_hub
from support.studies import mixed_study, mixed_table

MARKERS = [
    b"MARKER-extra-column",
    b"MARKER-name",
    b"MARKER-level",
    b"MARKER-number",
    b"MARKER-file",
    b"7654321",
]
ROWS = 1_500


class Relay(grpc.GenericRpcHandler):
    def __init__(self, upstream, calls):
        self.upstream, self.calls = upstream, calls

    def service(self, details):
        def forward(requests, context):
            sent = list(requests)
            self.calls.append((details.method, dict(details.invocation_metadata), sent))
            call = self.upstream().stream_stream(details.method)(iter(sent))
            context.add_callback(call.cancel)
            with contextlib.suppress(grpc.RpcError):
                yield from call

        return grpc.stream_stream_rpc_method_handler(forward)


@contextlib.contextmanager
def relay(hub, upstream, calls):
    key, certificate = hub.coordinator.authority.issue_server(["localhost"], dt.timedelta(1))
    credentials = grpc.ssl_server_credentials(
        [(certificates.key_pem(key), certificates.certificate_pem(certificate))]
    )
    server = grpc.server(ThreadPoolExecutor(8), handlers=[Relay(upstream, calls)])
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    try:
        yield port
    finally:
        server.stop(0).wait()


def write_marked_table(path, study):
    table = to_table(study, ArrayRows(mixed_table(ROWS)))
    csv.write_csv(table.append_column("MARKER-extra-column", [["MARKER-name"] * ROWS]), path)
    with path.open("ab") as file:
        file.write(b"7654321,MARKER-number,MARKER-level,2021-02-03,true,MARKER-name\n")


def parsed(method, content):
    """The message, which must have no field beyond the contract's."""
    found = descriptor_pool.Default().FindMethodByName(method[1:].replace("/", "."))
    message = message_factory.GetMessageClass(found.input_type).FromString(content)
    message.DiscardUnknownFields()
    assert message.SerializeToString() == content
    return message


def test_a_site_sends_only_synthetic_rows_and_its_receipt(tmp_path):
    study, home, source, calls = mixed_study(), tmp_path / "north", tmp_path / "MARKER-file.csv", []
    write_marked_table(source, study)
    with running_hub(tmp_path) as hub:
        invite = hub.invite("north")
        enrolment = hub.channels.enter_context(
            open_enrolment_channel(invite.enrol_address, invite.authority, None)
        )

        def as_the_site():
            held = Identity.load(home)
            return hub.connect(Identity(invite.address, held.authority, held.certificate, held.key))

        with relay(hub, lambda: enrolment, calls) as enrol_port, relay(hub, as_the_site, calls) as port:
            relayed = invite.model_copy(update={"port": port, "enrol_port": enrol_port})
            assert aliquot("site", "join", relayed.encode(), "--home", home).code == 0
            budget = ["--epsilon", 1, "--delta", 1e-6, "--auto-approve", "--reply-after", 1]
            assert aliquot("site", "add-table", study.name, source, *budget, "--home", home).code == 0
            with subprocess.Popen(
                [*COMMAND, "site", "run", "--home", home], stderr=subprocess.PIPE
            ) as daemon:
                try:
                    hub.open(study)
                    assert hub.ended(study.name).state == "released"
                finally:
                    daemon.terminate()
                site_log = daemon.stderr.read()
        aliquot("download", study.name, "--out", tmp_path / "release.zip", "--home", hub.home)
        on_the_coordinator = [path.read_bytes() for path in hub.home.rglob("*") if path.is_file()]

    uploads = []
    for method, metadata, sent in calls:
        name, messages = method.rpartition("/")[2], [parsed(method, content) for content in sent]
        assert set(metadata) <= {"user-agent"}
        assert name in {"Enrol", "Describe", "ListReceipts", "ListFed", "Poll", "Fetch", "Upload"}
        if name == "Upload":
            uploads.append(messages)
        elif name == "Poll":
            assert len(messages[0].cursor) in (0, 32)
        elif name == "Fetch":
            assert messages[0].study_digest == study.digest
    assert len(uploads) == 2
    for number, (first, *rest) in enumerate(uploads, 1):
        receipt = open_receipt(first.receipt, Identity.load(home).certificate)
        chunks = [part.chunk for part in rest]
        assert rest == [site_pb2.UploadRequest(chunk=chunk) for chunk in chunks]
        assert (receipt.study_digest, receipt.round) == (study.digest, number)
        assert receipt.count_kind == sample_pb2.COUNT_KIND_PRIVATE
        assert abs(receipt.rows_in - ROWS) < 150
        assert receipt.sample_digest == SampleDigest(chunks).hex()
        rows = np.concatenate([decode_chunk(study, chunk) for chunk in chunks])
        assert len(rows) == receipt.rows_out
        # With some 10^7 likely rows, a chance match is rare and a copied table is not.
        assert len(set(map(tuple, rows)) & set(map(tuple, mixed_table(ROWS)))) < 10

    with zipfile.ZipFile(tmp_path / "release.zip") as archive:
        released = [archive.read(name) for name in archive.namelist()]
    on_the_wire = [content for _, _, sent in calls for content in sent]
    assert all(marker in source.read_bytes() + bytes(source) for marker in MARKERS)
    for content in [*on_the_wire, *on_the_coordinator, *released, site_log]:
        assert not [marker for marker in MARKERS if marker in content]
