"""The benchmark `large` of scripts/bench: CPU time for large values, with and without TLS."""
import contextlib
import itertools
import pathlib
import statistics
from collections.abc import Iterator

from measuring import CORES, THEIRS, Row, run_json, serving, table, tls_flags

SIZES = {"4 KB": 4096, "64 KB": 64 << 10, "1 MB": 1 << 20, "16 MB": 16 << 20}
MIXES = {"10% sets": "get=90,set=10", "90% sets": "get=10,set=90"}
DATA_BYTES = 256 << 20  # far more than the CPU's caches hold
ROUNDS = 7


def measure_size(servers: dict[str, list[str]], size: int, flags: list[str]) -> Iterator[Row]:
    """The servers take turns, so that a slow spell of the machine is shared among them."""
    shape: Row = {"keys": DATA_BYTES // size, "key_size": 20, "value_size": size, "pipeline": 1,
                  "connections": 16 if size <= 1 << 20 else 4, "timeout": "30s",
                  **({"tls": True, "tls_insecure": True} if flags else {})}
    with contextlib.ExitStack() as stack:
        running = {name: stack.enter_context(
            serving([*command, "-t", 1, "-m", 1024, "-I", "17m", *flags], CORES[0]))
            for name, command in servers.items()}

        def load(name: str, **options: object) -> Row:
            return run_json("nbq-load", "--json", core=CORES[1], refusals=False,
                            server=running[name].address, **shape, **options)

        for name in running:
            load(name, preload=True, mix="set=100", duration="0.3s")
        for mix, seed, name in itertools.product(MIXES, range(ROUNDS), running):
            before = running[name].cpu_nanoseconds()
            # A count, not a time, so that all servers get the same sets and gets.
            requests = load(name, mix=MIXES[mix], seed=seed,
                            requests=DATA_BYTES // (size + 16_384) + 30)["requests"]
            yield {"mix": mix, "round": seed, "server": name,
                   "cpu_ns": round((running[name].cpu_nanoseconds() - before) / requests)}


def measure(servers: dict[str, list[str]]) -> Iterator[Row]:
    with tls_flags() as secure:
        for transport, (label, size) in itertools.product(("plain", "TLS"), SIZES.items()):
            for row in measure_size(servers, size, secure if transport == "TLS" else []):
                yield {"transport": transport, "size": label, **row}


def report(rows: list[Row], _: pathlib.Path) -> str:
    """Each cell is the median of the rounds' ratios to memcached."""
    def costs(*case: str) -> list[float]:
        return [float(row["cpu_ns"]) for row in rows
                if (row["server"], row["transport"], row["mix"], row["size"]) == case]

    def ratio(server: str, *case: str) -> str:
        pairs = zip(costs(server, *case), costs(THEIRS, *case))
        return f"{statistics.median(ours / theirs for ours, theirs in pairs):.2f}"

    lines = dict.fromkeys((row["server"], row["transport"], row["mix"]) for row in rows
                          if row["server"] != THEIRS)
    return table("CPU time over memcached's", SIZES,
                 {", ".join(line): [ratio(*line, size) for size in SIZES] for line in lines})
