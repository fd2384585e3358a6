"""How many reads miss, from the same memory, when the client stores whatever it misses."""
import pathlib
from collections.abc import Iterator

from measuring import OURS, THEIRS, Row, run_json, serving, table

MEGABYTES = 64
# Further flags that nbqcached is run with.
VARIANTS = ("--favour bytes", "-f 1.08 --policy nbq-adaptive")

# The sizes of Facebook's ETC pool (Atikoglu et al., SIGMETRICS 2012), and of page fragments.
OBJECTS, FRAGMENTS = "pareto:214.476,0.348238", "lognormal:2000,1.2"
STREAMS: dict[str, Row] = {
    "objects, Zipf 0.99": {"keys": 2_000_000, "popularity": "zipf:0.99", "value_size": OBJECTS,
                           "warmup": 1_500_000, "requests": 1_500_000},
    "objects, Zipf 0.7": {"keys": 500_000, "popularity": "zipf:0.7", "value_size": OBJECTS,
                          "warmup": 1_000_000, "requests": 1_000_000},
    "fragments, Zipf 0.99": {"keys": 200_000, "popularity": "zipf:0.99", "value_size": FRAGMENTS,
                             "warmup": 400_000, "requests": 400_000},
    "100 B, 1 KB and 30 KB, Zipf 0.9": {"keys": 200_000, "popularity": "zipf:0.9",
                                        "value_size": "100=60,1000=35,30000=5",
                                        "warmup": 500_000, "requests": 500_000},
}


def measure_misses(servers: dict[str, list[str]], trace: pathlib.Path | None = None,
                   megabytes: int = MEGABYTES) -> Iterator[Row]:
    """One connection, so that every server sees the same requests in the same order."""
    commands = {**servers, **{flags: servers[OURS] + flags.split() for flags in VARIANTS}}
    streams: dict[str, Row] = {trace.name: {"trace": trace}} if trace else {
        name: {**shape, "key_size": 20, "seed": 1} for name, shape in STREAMS.items()}
    for workload, stream in streams.items():
        for name, command in commands.items():
            with serving([*command, "-t", 1, "-m", megabytes]) as server:
                result = run_json("nbq-load", "--json", refusals=True, server=server.address,
                                  timeout="30s", look_aside=True, connections=1, pipeline=256,
                                  **stream)
            yield {"workload": workload, "server": name, "megabytes": megabytes,
                   "reads": result["hits"] + result["misses"], "misses": result["misses"]}


def report_misses(rows: list[Row], _: pathlib.Path) -> str:
    ratios: dict[str, dict[str, float]] = {}
    for row in rows:
        ratio = int(row["misses"]) / max(int(row["reads"]), 1)
        ratios.setdefault(row["workload"], {})[row["server"]] = ratio

    def cell(ratio: float, theirs: float) -> str:
        return f"{ratio:.4f}" + (f" ({ratio / theirs:.2f})" if theirs else "")

    others = [name for name in next(iter(ratios.values())) if name != THEIRS]
    return table(f"miss ratio (over memcached's), `-m {rows[0]['megabytes']}`",
                 [THEIRS, *(f"`{name}`" if name in VARIANTS else name for name in others)],
                 {workload: [f"{each[THEIRS]:.4f}", *(cell(each[name], each[THEIRS])
                                                      for name in others)]
                  for workload, each in ratios.items()})
