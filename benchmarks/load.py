"""A coordinator under load, with the load generator on the same machine.

python -m benchmarks.load contributors   10,000 people each poll for a study and send one private row
python -m benchmarks.load uploads        the same, without the poll
python -m benchmarks.load run-once       the same, with every call that `site run --once` makes
python -m benchmarks.load idle           1,000 sites wait for a study
python -m benchmarks.load pool           10 million rows are pooled and downloaded
"""

import argparse
import asyncio
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import uvloop
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats
from aliquot.samplers import sampler_for
from aliquot.samplers.base import FIRST_ROUND, Round
from aliquot.study import Study
from aliquot.wire.channel import open_channel
from aliquot.wire.compatibility import own_software
from aliquot.wire.identity import Identity
from aliquot.wire.v1 import curator_pb2, site_pb2, site_pb2_grpc
from aliquot_server.config import Config
from benchmarks.rig import Rig, own_channel, running_rig, upload_of

Figures = dict[str, float]
Upload = list[site_pb2.UploadRequest]
Conversation = Callable[[Identity, Upload], Awaitable[None]]
_POLL = site_pb2.PollRequest(software=own_software())
_AT_ONCE = 32
_A_TURN = 250
_ITEMS_A_PERSON = 200
_IDLE_SECONDS = 60
_POOL_SITES = 10


async def upload_only(person: Identity, upload: Upload) -> None:
    async with own_channel(person) as channel:
        await site_pb2_grpc.SiteServiceStub(channel).Upload(iter(upload), timeout=60)


async def poll_and_upload(person: Identity, upload: Upload) -> None:
    async with own_channel(person) as channel:
        site = site_pb2_grpc.SiteServiceStub(channel)
        (offer,) = (await site.Poll(_POLL, timeout=60)).offers
        assert offer.request.study
        await site.Upload(iter(upload), timeout=60)


async def call_as_run_once_does(person: Identity, upload: Upload) -> None:
    """It hangs up while it samples, and lists its receipts only where the poll gives no digest of them."""
    async with own_channel(person) as channel:
        site = site_pb2_grpc.SiteServiceStub(channel)
        if not (await site.Poll(_POLL, timeout=60)).receipts_digest:
            for _ in range(2):
                listed = site.ListReceipts(site_pb2.ListReceiptsRequest(), timeout=60)
                assert not [held async for held in listed]
    async with own_channel(person) as channel:
        site = site_pb2_grpc.SiteServiceStub(channel)
        await site.Upload(iter(upload), timeout=60)
        await site.Poll(_POLL, timeout=60)


async def call_empty(person: Identity, _: Upload) -> None:
    async with own_channel(person) as channel:
        await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=60)


def contributors(converse: Conversation, rigs: Sequence[Rig], count: int) -> list[Figures]:
    """The rigs and the empty calls take short turns, so that all meet the same swings in the machine."""
    columns = [{"name": f"x{number}", "type": "real"} for number in range(10)]
    gaussian = {"covariance": np.eye(10).tolist(), "centre": [0.0] * 10, "radius": 0.0}
    fields = {"name": "people", "epsilon": 1.0, "delta": 1e-6, "sampler": "gaussian-known", "rows": 1}
    study = Study.from_dict(fields | {"columns": columns, "gaussian": gaussian})
    crowds = [_crowd(rig, study, count) for rig in rigs]
    # For each rig, the seconds of empty calls and of contributors, on each of the clocks.
    spent = np.zeros((len(rigs), 2, len(_clocks(rigs[0]))))

    async def measure() -> None:
        for start in range(0, count, _A_TURN):
            for rig, crowd, own in zip(rigs, crowds, spent, strict=True):
                for job, seconds in zip((call_empty, converse), own, strict=True):
                    before = _clocks(rig)
                    await _each(job, crowd[start : start + _A_TURN])
                    seconds += _clocks(rig) - before

    uvloop.run(measure())
    found = []
    for rig, (empty, full) in zip(rigs, spent, strict=True):
        status = rig.curator.GetStudy(curator_pb2.GetStudyRequest(name=study.name)).status
        assert status.progress[0].contributed == count
        found.append(
            {
                "contributors_a_second": count / full[0],
                "empty_calls_a_second": count / empty[0],
                "cost_in_empty_calls": full[1:].sum() / empty[1:].sum(),
                "the_same_by_wall_clock": full[0] / empty[0],
                "coordinator_cpu_ms_each": 1_000 * full[1] / count,
                "postgres_cpu_ms_each": 1_000 * full[2] / count,
                "generator_cpu_ms_each": 1_000 * full[3] / count,
            }
        )
    return found


def _crowd(rig: Rig, study: Study, count: int) -> list[tuple[Identity, Upload]]:
    """Each has one real private row, drawn beforehand since a contributor samples on its own machine."""
    generator, sampler, crowd = np.random.default_rng(0), sampler_for(study), []
    for person in rig.enrol(count):
        rows = ArrayRows(generator.normal(size=(_ITEMS_A_PERSON, len(study.columns))))
        draw = sampler.draw(study, rows, Randomness(), FIRST_ROUND)
        crowd.append((person, upload_of(study, FIRST_ROUND, draw.values, _ITEMS_A_PERSON, person)))
    # Otherwise building the release would count towards the last turn.
    rig.open(study, review=True)
    return crowd


def _clocks(rig: Rig) -> Floats:
    return np.array([time.perf_counter(), rig.cpu_seconds, rig.database_cpu_seconds, time.process_time()])


async def _each(job: Conversation, crowd: Iterable[tuple[Identity, Upload]]) -> None:
    waiting = iter(crowd)

    async def work() -> None:
        for person, upload in waiting:
            await job(person, upload)

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))


def idle(rig: Rig, count: int) -> Figures:
    """Each holds its own connection and long poll, as an idle daemon does, until a study is opened."""
    sites, before = rig.enrol(count), rig.peak_megabytes

    async def wait_for_offer(
        identity: Identity, connecting: asyncio.Semaphore, connected: asyncio.Barrier
    ) -> None:
        async with own_channel(identity) as channel:
            site = site_pb2_grpc.SiteServiceStub(channel)
            async with connecting:
                response = await site.Poll(site_pb2.PollRequest(), timeout=60)
            await connected.wait()
            while not response.offers:
                response = await site.Poll(
                    site_pb2.PollRequest(cursor=response.cursor, wait_seconds=50), timeout=80
                )

    async def measure() -> Figures:
        connecting, connected = asyncio.Semaphore(_AT_ONCE), asyncio.Barrier(count + 1)
        async with asyncio.TaskGroup() as group:
            for identity in sites:
                group.create_task(wait_for_offer(identity, connecting, connected))
            await connected.wait()
            await asyncio.sleep(5)
            cpu = rig.cpu_seconds
            await asyncio.sleep(_IDLE_SECONDS)
            figures = {
                "connections": sum(len(each.net_connections("tcp")) for each in rig.replicas.values()),
                "share_of_one_core": (rig.cpu_seconds - cpu) / _IDLE_SECONDS,
                "kb_a_site": 1_000 * (rig.peak_megabytes - before) / count,
            }
            started = time.perf_counter()
            await asyncio.to_thread(rig.open, _clinical_study())
        return figures | {"seconds_to_tell_all": time.perf_counter() - started}

    return uvloop.run(measure())


def _clinical_study() -> Study:
    kinds = [
        {"type": "integer", "min": 0, "max": 200},
        {"type": "real", "min": 0, "max": 200, "decimals": 2, "nullable": True},
        {"type": "category", "levels": ["none", "mild", "moderate", "severe"]},
        {"type": "boolean"},
        {"type": "boolean", "nullable": True},
    ]
    columns = [{"name": f"x{number}", **kinds[number % 5]} for number in range(15)]
    return Study.from_dict({"name": "wards", "epsilon": 1.0, "delta": 1e-6, "rounds": 1, "columns": columns})


def pool(rig: Rig, count: int) -> Figures:
    """Ten sites send the same real draw of the `table` sampler; then every format is downloaded both ways."""
    study, rows, generator = _clinical_study(), count // _POOL_SITES, np.random.default_rng(0)
    sampler, sites = sampler_for(study), rig.enrol(_POOL_SITES)
    latent = (generator.normal(size=(rows, 1)) + generator.normal(size=(rows, 15))) / 8 + 0.5
    table = np.rint(np.clip(latent, 0, 1) * [column.upper for column in study.columns])
    round = Round(1, sampler.make_hints(study, 1, []))
    values = sampler.draw(study, ArrayRows(table), Randomness(), round).values
    rig.open(study)
    started = time.perf_counter()
    for identity in sites:
        with open_channel(identity) as channel:
            site_pb2_grpc.SiteServiceStub(channel).Upload(
                iter(upload_of(study, round, values, rows, identity))
            )
    figures = {"upload_seconds": time.perf_counter() - started}
    cpu, status = rig.cpu_seconds, rig.await_release(study)
    figures["release_cpu_seconds"] = rig.cpu_seconds - cpu
    assert status.state == "released", status.problem
    figures["release_seconds"] = time.perf_counter() - started - figures["upload_seconds"]
    figures["peak_mb_before_downloads"] = rig.peak_megabytes
    routes = {
        "grpc": ["--home", str(rig.aliquot.home)],
        "web": ["--url", Config.load(rig.aliquot.home).public_web_url],
    }
    for route, options in routes.items():
        for suffix in ("csv", "parquet", "zip"):
            with tempfile.TemporaryDirectory() as folder:
                out, started = Path(folder) / f"pool.{suffix}", time.perf_counter()
                command = [
                    sys.executable,
                    "-m",
                    "aliquot",
                    "download",
                    study.name,
                    "--out",
                    str(out),
                    "--json",
                ]
                figures["rows"] = json.loads(subprocess.check_output([*command, *options]))["rows"]
                figures[f"{route}_{suffix}_seconds"] = time.perf_counter() - started
                figures[f"{suffix}_mb"] = out.stat().st_size / 1e6
    return figures


def _in_turn(benchmark: Callable[[Rig, int], Figures], rigs: Sequence[Rig], count: int) -> list[Figures]:
    return [benchmark(rig, count) for rig in rigs]


def main() -> None:
    benchmarks: dict[str, tuple[Callable[[Sequence[Rig], int], list[Figures]], int]] = {
        "contributors": (partial(contributors, poll_and_upload), 10_000),
        "uploads": (partial(contributors, upload_only), 10_000),
        "run-once": (partial(contributors, call_as_run_once_does), 10_000),
        "idle": (partial(_in_turn, idle), 1_000),
        "pool": (partial(_in_turn, pool), 10_000_000),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--count", type=int, help="contributors, sites or rows")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="also run this checkout, on SQLite")
    parser.add_argument(
        "--postgres", metavar="URL", help="also run on this local server, with 1 and 2 replicas"
    )
    arguments = parser.parse_args()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    benchmark, count = benchmarks[arguments.benchmark]
    with ExitStack() as stack:
        rigs = {"SQLite": stack.enter_context(running_rig())}
        if arguments.against:
            rigs["against"] = stack.enter_context(running_rig(arguments.against.resolve()))
        for replicas in (1, 2) if arguments.postgres else ():
            rig = running_rig(postgres=arguments.postgres, replicas=replicas)
            rigs[f"PostgreSQL x{replicas}"] = stack.enter_context(rig)
        found = benchmark(list(rigs.values()), arguments.count or count)
        for rig, figures in zip(rigs.values(), found, strict=True):
            figures["coordinator_peak_mb"] = rig.peak_megabytes
    print(" " * 28, *(f"{name:>14}" for name in rigs), f"{'SQLite/against':>14}" * bool(arguments.against))
    for name in found[0]:
        values = [figures[name] for figures in found]
        ratio = [values[0] / values[1]] if arguments.against and values[1] else []
        print(f"{name:28}", *(f"{value:14,.3f}" for value in values + ratio))


if __name__ == "__main__":
    main()
