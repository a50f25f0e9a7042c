"""One coordinator under load, with the load generator on the same machine.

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
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import numpy as np
import uvloop
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import FIRST_ROUND, Round
from aliquot.study import Study
from aliquot.wire.channel import open_channel
from aliquot.wire.identity import Identity
from aliquot.wire.v1 import site_pb2, site_pb2_grpc
from benchmarks.rig import Rig, own_channel, running_rig, upload_of

Figures = dict[str, float]
Upload = list[site_pb2.UploadRequest]
_AT_ONCE = 32
_ITEMS_A_PERSON = 200
_IDLE_SECONDS = 60
_POOL_SITES = 10


async def upload_only(person: Identity, upload: Upload) -> None:
    async with own_channel(person) as channel:
        await site_pb2_grpc.SiteServiceStub(channel).Upload(iter(upload), timeout=60)


async def poll_and_upload(person: Identity, upload: Upload) -> None:
    async with own_channel(person) as channel:
        site = site_pb2_grpc.SiteServiceStub(channel)
        (offer,) = (await site.Poll(site_pb2.PollRequest(), timeout=60)).offers
        assert offer.request.study
        await site.Upload(iter(upload), timeout=60)


async def call_as_run_once_does(person: Identity, upload: Upload) -> None:
    """It also compares its ledger with the coordinator's receipts, and hangs up while it samples."""
    async with own_channel(person) as channel:
        site = site_pb2_grpc.SiteServiceStub(channel)
        assert not [held async for held in site.ListReceipts(site_pb2.ListReceiptsRequest(), timeout=60)]
        await site.Poll(site_pb2.PollRequest(), timeout=60)
        assert not [held async for held in site.ListReceipts(site_pb2.ListReceiptsRequest(), timeout=60)]
    async with own_channel(person) as channel:
        site = site_pb2_grpc.SiteServiceStub(channel)
        await site.Upload(iter(upload), timeout=60)
        await site.Poll(site_pb2.PollRequest(), timeout=60)


def contributors(converse: Callable[[Identity, Upload], Awaitable[None]], rig: Rig, count: int) -> Figures:
    """Each sends one real private row, drawn beforehand since a contributor samples on its own machine."""
    columns = [{"name": f"x{number}", "type": "real"} for number in range(10)]
    gaussian = {"covariance": np.eye(10).tolist(), "centre": [0.0] * 10, "radius": 0.0}
    fields = {"name": "people", "epsilon": 1.0, "delta": 1e-6, "sampler": "gaussian-known", "rows": 1}
    study = Study.from_dict(fields | {"columns": columns, "gaussian": gaussian})
    started = time.perf_counter()
    people = rig.enrol(count)
    enrolling = time.perf_counter() - started
    generator, sampler, uploads = np.random.default_rng(0), sampler_for(study), []
    for person in people:
        draw = sampler.draw(study, ArrayRows(generator.normal(size=(_ITEMS_A_PERSON, 10))), Randomness())
        uploads.append(upload_of(study, FIRST_ROUND, draw.values, _ITEMS_A_PERSON, person))
    rig.open(study)

    async def call_empty(number: int) -> None:
        async with own_channel(people[number]) as channel:
            await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=60)

    async def contribute(number: int) -> None:
        await converse(people[number], uploads[number])

    async def measure() -> Figures:
        tenth = count // 10
        empty = await _finish_times(call_empty, 2 * tenth)
        cpu = rig.cpu_seconds
        full = await _finish_times(contribute, count)
        return {
            "contributors_a_second": count / full[-1],
            "in_the_first_tenth": tenth / full[tenth],
            "in_the_last_tenth": tenth / (full[-1] - full[-1 - tenth]),
            "empty_calls_a_second": 2 * tenth / empty[-1],
            "cost_in_empty_calls": (full[-1] / count) / (empty[-1] / (2 * tenth)),
            "coordinator_cpu_ms_each": 1_000 * (rig.cpu_seconds - cpu) / count,
        }

    figures = uvloop.run(measure())
    started = time.perf_counter()
    status = rig.await_release(study)
    assert (status.state, status.progress[0].contributed) == ("released", count), status.problem
    releasing = time.perf_counter() - started
    stored = sum(path.stat().st_size for path in rig.coordinator.home.glob("coordinator.db"))
    return figures | {
        "enrolments_a_second": count / enrolling,
        "release_seconds": releasing,
        "sqlite_mb": stored / 1e6,
    }


async def _finish_times(job: Callable[[int], Awaitable[None]], count: int) -> list[float]:
    numbers, times, started = iter(range(count)), [0.0], time.perf_counter()

    async def work() -> None:
        for number in numbers:
            await job(number)
            times.append(time.perf_counter() - started)

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
    return times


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
                "connections": len(rig.process.net_connections("tcp")),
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
    status = rig.await_release(study)
    assert status.state == "released", status.problem
    figures["release_seconds"] = time.perf_counter() - started - figures["upload_seconds"]
    figures["peak_mb_before_downloads"] = rig.peak_megabytes
    routes = {
        "grpc": ["--home", str(rig.coordinator.home)],
        "web": ["--url", rig.coordinator.config.public_web_url],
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


def main() -> None:
    benchmarks: dict[str, tuple[Callable[[Rig, int], Figures], int]] = {
        "contributors": (partial(contributors, poll_and_upload), 10_000),
        "uploads": (partial(contributors, upload_only), 10_000),
        "run-once": (partial(contributors, call_as_run_once_does), 10_000),
        "idle": (idle, 1_000),
        "pool": (pool, 10_000_000),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--count", type=int, help="contributors, sites or rows")
    parser.add_argument("--database", help="an empty PostgreSQL database; SQLite by default")
    arguments = parser.parse_args()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    benchmark, count = benchmarks[arguments.benchmark]
    with running_rig(arguments.database) as rig:
        figures = benchmark(rig, arguments.count or count) | {"coordinator_peak_mb": rig.peak_megabytes}
    for name, value in figures.items():
        print(f"{name:28}{value:14,.3f}")


if __name__ == "__main__":
    main()
