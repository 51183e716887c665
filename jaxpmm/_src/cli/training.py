"""The commands that train: `run` and `sweep`."""

import os
import pathlib
import socket
import sys

import jax
from absl import flags, logging
from jax._src import distributed  # No public call lets processes talk before they open their devices.

from jaxpmm._src import work_folder
from jaxpmm._src.caching import cluster
from jaxpmm._src.errors import InputError
from jaxpmm._src.report import tables, tensorboard
from jaxpmm._src.runtime import run as runtime
from jaxpmm._src.runtime.config import load_config
from jaxpmm._src.writer import Writer

_HEARTBEAT_SECONDS, _JOINING_SECONDS = 30, 300


def _take_own_device(rank: int, size: int) -> None:
    """Processes that share a host, and see the same GPUs there, open one each. One that is alone opens them all."""
    client, place = distributed.global_state.client, f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES')}"
    assert client is not None
    client.key_value_set(f"jaxpmm/place/{rank}", place)
    places = [client.blocking_key_value_get(f"jaxpmm/place/{i}", 1000 * _JOINING_SECONDS) for i in range(size)]
    if places.count(place) > 1 and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        logging.info(
            "This host has several processes: of any GPUs, this one opens number %d", places[:rank].count(place)
        )
        for kind in ("cuda", "rocm"):
            jax.config.update(f"jax_{kind}_visible_devices", str(places[:rank].count(place)))


def _join_cluster(options: flags.FlagValues) -> None:
    given = options.coordinator, options.num_processes, options.process_id
    if not options.distributed and given == (None,) * 3:
        return
    if not options.distributed and None in given:
        raise InputError("give all of --coordinator, --num_processes and --process_id, or --distributed")
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        *given, coordinator_bind_address=options.coordinator, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS
    )
    if not options.distributed:  # A cluster's environment gives each process its device already.
        _take_own_device(options.process_id, options.num_processes)
    if not cluster.is_writer():
        logging.get_absl_logger().setLevel("WARNING")


def run(options: flags.FlagValues, overrides: dict[str, str]) -> None:
    config = load_config(options.config, overrides)
    _join_cluster(options)
    try:
        results = runtime.run(config, options.workdir, options.systems, cache=options.cache)
    except (cluster.ProcessLostError, InputError, OSError) as error:
        if cluster.size() == 1:
            raise
        print(f"jaxpmm: error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # An orderly exit would wait for the other processes.
    if cluster.is_writer():
        for name, system in results["systems"].items():
            tensorboard.write_curves(pathlib.Path(options.workdir, "tensorboard"), name, system["curves"])
        sys.stdout.write(tables.results_table(results))


def sweep(options: flags.FlagValues, overrides: dict[str, str]) -> int:
    from jaxpmm._src.runtime.sweep import sweep as run_sweep

    config, workdir = load_config(options.config, overrides), pathlib.Path(options.workdir)
    if workdir.is_dir():
        work_folder.upgrade(workdir)
    Writer().require([workdir / "sweep.csv", workdir / "sweep.txt"])
    rows = run_sweep(config, workdir, options.systems, job=options.job, num_jobs=options.num_jobs, cache=options.cache)
    writer = Writer()  # Other jobs may have written since the first.
    writer.write(workdir / "sweep.csv", tables.csv_table(rows))
    formats = {"wer": ".2f", "likelihood": ".2f", "seconds": ".1f"}
    figures = {key: form for row in rows for key in row for end, form in formats.items() if key.endswith(end)}
    table = tables.text_table(rows, figures)
    writer.write(workdir / "sweep.txt", table)
    sys.stdout.write(table)
    return int(any(row["status"].startswith("failed") for row in rows))
