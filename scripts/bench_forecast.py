"""What `stats forecast` says, beside what daemons with those settings really get."""
import pathlib
import socket
import time
from collections.abc import Iterator

from measuring import BUILD, Row, Server, run_json, serving, table

MEGABYTES = 64
SETTINGS: dict[str, list[object]] = {
    **{f"memory_{percent}": ["-m", MEGABYTES * percent // 100]
       for percent in (100, 25, 50, 200, 400)},
    "policy_nbq-adaptive": ["-m", MEGABYTES, "--policy", "nbq-adaptive"],
    "factor_1.08": ["-m", MEGABYTES, "-f", 1.08],
}
# A fixed rate, so that the same items expire in every run.
TRAFFIC: Row = {"look_aside": True, "mix": "get=94,set=4,delete=2", "ttl": "0=2,3=1,8=1",
                "key_size": 20, "connections": 4, "pipeline": 16, "duration": "10s"}
STREAMS: dict[str, Row] = {
    "300 B": {"value_size": "lognormal:300,1", "keys": 1_000_000, "popularity": "zipf:0.8",
              "rate": 200_000},
    "2 KB": {"value_size": "lognormal:2000,1.1", "keys": 200_000, "popularity": "zipf:0.95",
             "rate": 100_000},
    "100 B to 200 KB": {"value_size": "100=60,1500=30,20k=9,200k=1", "keys": 100_000,
                        "popularity": "zipf:0.9", "rate": 50_000},
}


def read_forecast(server: Server) -> dict[str, float]:
    time.sleep(0.3)  # lets the shadows catch up
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(b"stats forecast\r\nquit\r\n")
        lines = [line.split() for line in connection.makefile() if ":miss_ratio " in line]
    return {name.removesuffix(":miss_ratio"): float(value) for _, name, value in lines}


def measure_forecast(_: dict[str, list[str]]) -> Iterator[Row]:
    for stream, shape in STREAMS.items():
        forecast: dict[str, float] = {}
        for name, flags in SETTINGS.items():
            with serving([BUILD / "nbqcached", "-t", 1, *flags]) as server:
                result = run_json("nbq-load", "--json", server=server.address, **TRAFFIC, **shape)
                forecast = forecast or read_forecast(server)
            yield {"workload": stream, "settings": name, "forecast": forecast[name],
                   "real": round(result["misses"] / (result["hits"] + result["misses"]), 4)}


def report_forecast(rows: list[Row], _: pathlib.Path) -> str:
    lines: dict[str, list[str]] = {}
    for row in rows:
        lines.setdefault(f"`{row['settings']}`", []).append(
            f"{float(row['forecast']):.3f} / {float(row['real']):.3f}")
    return table("miss ratio: forecast / real", STREAMS, lines)
