"""What 64 workers share, as counted by t/bench/sharing-bench, and a model that follows from it."""
import csv
import pathlib
import subprocess
from collections.abc import Iterator

from measuring import BUILD, Row, table

PROGRAM = "t/bench/sharing-bench"
REQUESTS = 1_000_000

# The model's assumptions.
CORE_REQUESTS_A_SECOND = 4e6
LARGE_REQUESTS_A_SECOND = 25e3  # of 250 KB
LINE_HELD_SECONDS = 300e-9


def measure_sharing(_: dict[str, list[str]]) -> Iterator[Row]:
    output = subprocess.run([BUILD / PROGRAM, str(REQUESTS)], check=True, stdout=subprocess.PIPE,
                            text=True).stdout
    for row in csv.DictReader(output.splitlines()):
        names = subprocess.run(["addr2line", "-fi", "-e", BUILD / PROGRAM, row["busiest_writer"]],
                               check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
        yield {**row, "busiest_writer": names[-2] if float(row["busiest_writes"]) else ""}


def report_sharing(rows: list[Row], _: pathlib.Path) -> str:
    columns = {"locks": "locks", "shard_locks": "of a shard", "shared_locks": "shared",
               "shared_writes": "writes to shared lines", "busiest_writes": "to the busiest line"}

    def busy(row: Row, cores: int) -> str:
        rate = LARGE_REQUESTS_A_SECOND if "250 KB" in row["workload"] else CORE_REQUESTS_A_SECOND
        share = float(row["busiest_writes"]) * cores * rate * LINE_HELD_SECONDS
        return f"{share:.0%}" if share < 1 else f"full at {cores / share:.0f}"

    return table("in 1,000 requests", [*columns.values(), "model: 16 cores", "model: 64 cores"], {
        row["workload"].replace(";", ","): [
            *(f"{float(row[column]) * 1000:,.1f}" for column in columns),
            busy(row, 16), busy(row, 64)]
        for row in rows})
