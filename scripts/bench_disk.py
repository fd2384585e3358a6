"""The benchmark `disk` of scripts/bench: the disk tier beside memcached's extstore.

Its files go to build/bench, or to the folder in NBQ_BENCH_DISK. That should be on an SSD."""
import concurrent.futures
import contextlib
import functools
import os
import pathlib
import socket
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator

from measuring import BUILD, CORES, Row, Server, run_json, serving, table

Servers = dict[str, list[str]]
MB = 1 << 20
SIZES = {"4 KB": 4096, "250 KB": 250_000}
DATA_BYTES = 400 * MB
ROUNDS = 5


@contextlib.contextmanager
def tier(command: list[str], megabytes: int, options: str,
         *flags: object) -> Iterator[tuple[Server, pathlib.Path]]:
    parent = os.environ.get("NBQ_BENCH_DISK", str(BUILD / "bench"))
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        path = pathlib.Path(folder) / "tier"
        with serving([*command, "-t", 1, *flags, "-o",
                      f"ext_path={path}:{megabytes}m,ext_recache_rate=0{options}"],
                     CORES[0]) as server:
            yield server, path


def load(server: Server, **options: object) -> Row:
    return run_json("nbq-load", "--json", core=CORES[1], refusals=True, server=server.address,
                    **{"key_size": 20, "popularity": "uniform", "timeout": "30s", **options})


def store_all(server: Server, keys: int, size: int) -> None:
    load(server, keys=keys, value_size=size, preload=True, requests=1, mix="get=100", pipeline=8,
         connections=4)


def settle(server: Server) -> None:
    """Waits until the server has stopped writing."""
    written = -1
    while written != (written := server.statistic("extstore_bytes_written")):
        time.sleep(1.5)


@contextlib.contextmanager
def uncached(path: pathlib.Path) -> Iterator[None]:
    """Keeps dropping the file from the page cache, which extstore reads through."""
    done = threading.Event()

    def drop(file: int) -> None:
        while not done.wait(0.05):
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)

    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        thread = threading.Thread(target=drop, args=(file.fileno(),))
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def memory_p99(server: Server) -> float:
    return float(load(server, keys=1000, key_prefix="small", value_size=100, mix="get=100",
                      connections=4, rate=2000, duration="1s")["get_latency_us"]["p99"])


def measure_reads(servers: Servers, label: str) -> Iterator[Row]:
    """Memory has room for all values, so that extstore loses none while it writes them out."""
    size, keys = SIZES[label], DATA_BYTES // SIZES[label]
    reads: Row = {"keys": keys, "value_size": size, "mix": "get=100", "connections": 16}
    with contextlib.ExitStack() as stack:
        running = {name: stack.enter_context(
            tier(command, 1024, ",ext_item_age=0,ext_threads=4", "-m", 1024))
            for name, command in servers.items()}
        for server, _ in running.values():
            store_all(server, keys, size)
            load(server, keys=1000, key_prefix="small", value_size=100, preload=True, requests=1,
                 mix="get=100")
            settle(server)
        for seed in range(ROUNDS):
            for name, (server, path) in running.items():
                with uncached(path), concurrent.futures.ThreadPoolExecutor() as pool:
                    cpu, hits = server.cpu_nanoseconds(), server.statistic("get_extstore")
                    seconds = load(server, **reads, seed=seed, duration="1s")["seconds"]
                    cpu = server.cpu_nanoseconds() - cpu
                    hits = server.statistic("get_extstore") - hits
                    quiet = memory_p99(server)
                    pool.submit(load, server, **reads, duration="1.3s")
                    figures = {f"CPU time for a disk hit, {label} (µs)": cpu / hits / 1000,
                               f"Disk hits a second, {label}": hits / seconds,
                               f"p99 of memory hits beside those, over idle, {label}":
                                   memory_p99(server) / quiet}
                for figure, value in figures.items():
                    yield {"figure": figure, "server": name, "value": round(value, 2)}


def burst_kept(command: list[str]) -> float:
    with tier(command, 1024, "", "-m", 64) as (server, _):
        store_all(server, 60_000, 9000)
        settle(server)
        return server.statistic("curr_items") / 600


def item_memory(command: list[str]) -> float:
    """The slope between two numbers of items, which leaves out all that is fixed."""
    points = []
    with tier(command, 1024, ",ext_item_age=0", "-m", 1024, "-f", 1.08) as (server, _):
        for prefix in "ab":
            load(server, keys=400_000, key_prefix=prefix, value_size=600, preload=True, requests=1,
                 mix="get=100", pipeline=32)
            settle(server)
            points.append((server.statistic("curr_items"), memory_in_use(server)))
    return (points[1][1] - points[0][1]) / (points[1][0] - points[0][0])


def memory_in_use(server: Server) -> int:
    """The chunks in use and the index; and the nodes, where they are kept apart."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(b"stats\r\nstats slabs\r\nquit\r\n")
        stats = {words[1]: int(words[2]) for words in map(str.split, connection.makefile())
                 if words[0] == "STAT" and words[2].isdigit()}
    used = {name.split(":")[0]: count for name, count in stats.items() if "used_chunks" in name}
    chunks = sum(count * stats[f"{number}:chunk_size"] for number, count in used.items())
    return chunks + stats["hash_bytes"] + stats.get("node_bytes", 0)


def file_usable(command: list[str]) -> float:
    """Stores slowly enough for any disk, and counts the values on it once it has overflowed."""
    with tier(command, 512, "", "-m", 64) as (server, _):
        load(server, keys=10**8, value_size=4096, mix="set=100", rate=20_000, requests=180_000)
        settle(server)
        return server.statistic("extstore_objects_used") * 4096 * 100 / (512 * MB)


def write_amplification(megabytes: int, command: list[str]) -> float:
    """The first pass of overwrites brings the disk to its steady state."""
    keys = megabytes * MB // 4096
    with tier(command, 512, "", "-m", 32) as (server, _):
        for seed in range(2):
            before = server.statistic("extstore_bytes_written")
            load(server, keys=keys, value_size=4096, mix="set=100", seed=seed, requests=3 * keys,
                 rate=20_000)
            settle(server)
        return (server.statistic("extstore_bytes_written") - before) / (3 * keys * 4096)


def measure(servers: Servers) -> Iterator[Row]:
    for label in SIZES:
        yield from measure_reads(servers, label)
    methods: dict[str, Callable[[list[str]], float]] = {
        "Kept of 60,000 values of 9 KB, `-m 64` (%)": burst_kept,
        "Memory for an item on disk (bytes)": item_memory,
        "Values in a full file (% of its size)": file_usable,
        "Bytes written over bytes stored": functools.partial(write_amplification, 256),
        "The same in a full file":
            functools.partial(write_amplification, 512)}
    for figure, method in methods.items():
        for name, command in servers.items():
            yield {"figure": figure, "server": name, "value": round(method(command), 2)}


def report(rows: list[Row], _: pathlib.Path) -> str:
    def median(figure: str, server: str) -> str:
        value = statistics.median(float(row["value"]) for row in rows
                                  if (row["figure"], row["server"]) == (figure, server))
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    servers = dict.fromkeys(row["server"] for row in rows)
    return table("", servers, {figure: [median(figure, server) for server in servers]
                               for figure in dict.fromkeys(row["figure"] for row in rows)})
