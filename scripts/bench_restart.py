"""The benchmark `restart` of scripts/bench: the time for a stop and a start with -e."""
import os
import pathlib
import signal
import statistics
import tempfile
import time
from collections.abc import Iterator

from measuring import BUILD, Row, run_json, serving, table

# For each: the items, their size, and where the file is.
CASES = {
    "4 million of 128 B, on tmpfs": (4_000_000, 128, pathlib.Path("/dev/shm")),
    "8,000 of 128 KB, on disk": (8000, 128 << 10, BUILD),
}
ROUNDS = 5
PLAIN_COPY = "write, sync and read"


def restart(command: list[str], items: int, size: int, file: pathlib.Path) -> Row:
    """The start ends with the first reply. memcached saves only on SIGUSR1."""
    argv = [*command, "-m", 1536, "-e", file]
    with serving(argv) as server:
        run_json("nbq-load", "--json", server=server.address, keys=items, key_size=20,
                 value_size=size, connections=4, pipeline=32, preload=True, requests=1)
        began, cpu = time.monotonic(), -server.cpu_nanoseconds()
        os.kill(server.pid, signal.SIGUSR1)
        os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)
        stop = time.monotonic() - began
        cpu += server.cpu_nanoseconds()
    if pathlib.Path(f"{file}.meta").exists():
        time.sleep(1)  # memcached discards a file that it saved in the same second
    began = time.monotonic()
    with serving(argv) as server:
        kept = server.statistic("curr_items")
        return {"stop": round(stop, 3), "start": round(time.monotonic() - began, 3),
                "cpu": round((cpu + server.cpu_nanoseconds()) / 1e9, 3), "kept": kept / items}


def write_and_read(length: int, file: pathlib.Path) -> Row:
    """What the file system takes for the values alone."""
    block = bytearray(os.urandom(1 << 20))
    began, cpu = time.monotonic(), time.process_time()
    with file.open("wb", buffering=0) as stream:
        for _ in range(length // len(block)):
            stream.write(block)
        os.fsync(stream.fileno())
    written = time.monotonic()
    with file.open("rb", buffering=0) as source:
        while source.readinto(block):
            pass
    return {"stop": round(written - began, 3), "start": round(time.monotonic() - written, 3),
            "cpu": round(time.process_time() - cpu, 3), "kept": 1}


def measure(servers: dict[str, list[str]]) -> Iterator[Row]:
    for case, (items, size, place) in CASES.items():
        for _ in range(ROUNDS):
            for name in [*servers, PLAIN_COPY]:
                with tempfile.TemporaryDirectory(dir=place) as folder:
                    file = pathlib.Path(folder) / "cache"
                    times = (write_and_read(items * size, file) if name == PLAIN_COPY else
                             restart(servers[name], items, size, file))
                yield {"case": case, "server": name, **times}


def report(rows: list[Row], _: pathlib.Path) -> str:
    def cell(case: str, server: str) -> str:
        runs = [row for row in rows if (row["case"], row["server"]) == (case, server)]
        stop, start, cpu, kept = (statistics.median(float(run[column]) for run in runs)
                                  for column in ("stop", "start", "cpu", "kept"))
        loss = "" if kept == 1 else f", keeps {kept:.1%}"
        return f"{stop:.2f} + {start:.2f} ({cpu:.2f}){loss}"

    names = dict.fromkeys(row["server"] for row in rows)
    return table("seconds to stop + to start (of CPU)", names,
                 {case: [cell(case, name) for name in names] for case in CASES})
