"""How long a client's batches of stores take while the server does its largest chores."""
import concurrent.futures
import contextlib
import io
import itertools
import mmap
import pathlib
import socket
import statistics
import time
from collections.abc import Callable, Iterator

from measuring import THEIRS, Row, Server, serving, table

BATCH = 4096
PAUSE_ITEMS = 50_000_000
WALK_ITEMS = (1_000_000, 20_000_000)
CHORE_SECONDS = 15  # a server that is slower than this at a chore is not watched to its end
BYTES_AN_ITEM = 128  # room for a 16-byte key and value in either server, with its index


class Writer:
    """Stores batches of keys, each named by its number, and waits for the end of each."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.socket = socket.create_connection(("127.0.0.1", server.port), timeout=600)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def command(self, line: str) -> None:
        self.socket.sendall(f"{line}\r\n".encode())
        if (reply := self.socket.recv(4096)) != b"OK\r\n":
            raise OSError(f"{line}: {reply!r}")

    def store(self, batches: range, length: int = 16, expiry: int = 0,
              wanted: Callable[[], bool] = lambda: True) -> list[float]:
        """Returns the milliseconds of each batch."""
        pattern = b"".join(b"set ########:%07d 0 %d %d noreply\r\n%s\r\n" %
                           (key, expiry, length, b"v" * length) for key in range(BATCH)) + b"mn\r\n"
        times = []
        for number in batches:
            batch = pattern.replace(b"########", b"%08d" % number)
            start, reply = time.perf_counter(), b""
            self.socket.sendall(batch)
            while not reply.endswith(b"MN\r\n"):
                received = self.socket.recv(1 << 16)
                if not received:
                    raise OSError(f"{self.server.name} closed the connection")
                reply = reply[-4:] + received
            times.append((time.perf_counter() - start) * 1000)
            if not wanted():
                break
        return times


@contextlib.contextmanager
def dumping(server: Server) -> Iterator[io.BufferedReader]:
    """Yields a dump that has begun. memcached refuses one while its crawler is at work or its index
    grows, the latter after an OK."""
    while True:
        with (socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection,
              connection.makefile("rb") as reply):
            connection.sendall(b"lru_crawler metadump hash\r\n")
            if (line := reply.readline()) == b"OK\r\n":
                line = reply.readline()
            if line.startswith(b"key="):
                yield reply
                return
        if not line.startswith((b"BUSY", b"ERROR locked")):
            raise OSError(f"{server.name} gives no dump: {line!r}")
        time.sleep(0.2)


def read_dump(reply: io.BufferedReader, wanted: Callable[[], bool] = lambda: True) -> None:
    tail = b""
    while not tail.endswith(b"END\r\n") and wanted():
        if not (received := reply.read1(1 << 20)):
            raise OSError("a dump was cut short")
        tail = tail[-5:] + received[-5:]


def chores(command: list[str], items: int, ours: bool) -> Iterator[tuple[str, list[float]]]:
    count, megabytes = items // BATCH, items * BYTES_AN_ITEM >> 20

    @contextlib.contextmanager
    def writing() -> Iterator[Writer]:
        with serving([*command, "-t", 1, "-m", megabytes]) as server:
            writer = Writer(server)
            with writer.socket:
                yield writer

    def for_a_while() -> Callable[[], bool]:
        end = time.monotonic() + CHORE_SECONDS
        return lambda: time.monotonic() < end

    with writing() as writer:
        began = time.monotonic()
        times = writer.store(range(count))
        fill_seconds = time.monotonic() - began
        yield "the index grows", times
        with dumping(writer.server) as reply, concurrent.futures.ThreadPoolExecutor() as pool:
            dump = pool.submit(read_dump, reply, for_a_while())
            times = writer.store(range(count), wanted=lambda: not dump.done())
            dump.result()
        yield "a dump runs", times
        yield "pages move", writer.store(range(count, count * 3 // 2), 200, wanted=for_a_while())
        index_bytes, in_time = writer.server.statistic("hash_bytes"), for_a_while()

        def has_yet_to_shrink() -> bool:  # memcached's index never does
            return ours and writer.server.statistic("hash_bytes") > index_bytes // 2

        writer.command(f"cache_memlimit {megabytes // 8}")
        times = writer.store(range(2 * count, 4 * count), 200,
                             wanted=lambda: in_time() or has_yet_to_shrink())
        if has_yet_to_shrink():
            raise OSError("the index has not shrunk")
        yield "the limit and the index shrink", times
    with writing() as writer:
        expiry = int(time.time() + fill_seconds * 1.25 + 3)
        writer.store(range(count), expiry=expiry)
        time.sleep(max(expiry - time.time(), 0))
        yield "all items have expired", writer.store(range(count, 2 * count), wanted=for_a_while())
        writer.command("flush_all")
        yield "all items were flushed", writer.store(range(2 * count, 3 * count),
                                                     wanted=for_a_while())


def touch_new_memory() -> Iterator[tuple[str, list[float]]]:
    """The machine's own pauses, which no server can stay under while it grows."""
    huge_page, times = 2 << 20, []
    with mmap.mmap(-1, 2048 * huge_page, mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_HUGEPAGE)
        for offset in range(0, len(memory), huge_page):
            start = time.perf_counter()
            memory[offset] = 1
            times.append((time.perf_counter() - start) * 1000)
    yield "*no server: the first touch of a huge page*", times


def measure_pauses(servers: dict[str, list[str]]) -> Iterator[Row]:
    for name, command in servers.items():
        for chore, times in itertools.chain(chores(command, PAUSE_ITEMS, name != THEIRS),
                                            touch_new_memory()):
            times.sort()
            yield {"workload": chore, "server": name, "batches": len(times),
                   "median_ms": round(statistics.median(times), 4),
                   "p99.9_ms": round(times[len(times) * 999 // 1000], 1),
                   "longest_ms": round(times[-1], 1)}


def report_pauses(rows: list[Row], _: pathlib.Path) -> str:
    lines: dict[str, list[str]] = {}
    for row in rows:
        usual, longest = float(row["median_ms"]), float(row["longest_ms"])
        lines.setdefault(row["workload"], []).append(
            f"{usual:.1f} / {row['p99.9_ms']} / {longest:,.1f} ({longest / usual:.0f}×)")
    return table("ms for a batch: median / p99.9 / longest",
                 dict.fromkeys(row["server"] for row in rows), lines)


def walk_times(server: Server, ours: bool) -> Iterator[tuple[str, int]]:
    """memcached's `stats sizes` does not walk, and its cachedump ends after 2 MB."""
    with dumping(server) as reply:
        before = server.cpu_nanoseconds()
        read_dump(reply)
    yield "lru_crawler metadump hash", server.cpu_nanoseconds() - before
    for command in ("stats cachedump 1 0", "stats sizes") if ours else ():
        with (socket.create_connection(("127.0.0.1", server.port), timeout=600) as connection,
              connection.makefile("rb") as reply):
            before = server.cpu_nanoseconds()
            connection.sendall(f"{command}\r\n".encode())
            read_dump(reply)
        yield command, server.cpu_nanoseconds() - before


def measure_walks(servers: dict[str, list[str]]) -> Iterator[Row]:
    for items in WALK_ITEMS:
        for name, command in servers.items():
            with serving([*command, "-t", 1, "-m", items * BYTES_AN_ITEM >> 20]) as server:
                writer = Writer(server)
                with writer.socket:
                    writer.store(range(items // BATCH))
                time.sleep(2)  # lets the index finish growing
                for walk, spent in walk_times(server, name != THEIRS):
                    yield {"workload": walk, "items": items, "server": name,
                           "cpu_ns": round(spent / server.statistic("curr_items"))}


def report_walks(rows: list[Row], _: pathlib.Path) -> str:
    lines: dict[str, list[str]] = {}
    for row in rows:
        walk = f"{row['server']}, `{row['workload']}`"
        lines.setdefault(walk, []).append(f"{int(row['cpu_ns']):,}")
    return table("CPU nanoseconds an item, by million items",
                 dict.fromkeys(int(row["items"]) // 1_000_000 for row in rows), lines)
