"""What scripts/bench and scripts/experiments share: servers, recorded rows, and tables in doc/."""
import contextlib
import csv
import json
import os
import pathlib
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

ROOT = pathlib.Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
CORES = sorted(os.sched_getaffinity(0))
OURS, THEIRS = "nbqcached", "memcached"

Row = dict[str, Any]


def prepare(*targets: str) -> None:
    subprocess.run([ROOT / "scripts/install-packages", "bench"], check=True)
    if targets:
        subprocess.run([ROOT / "scripts/build", "release", *targets], check=True, stdout=sys.stderr)


def on_core(core: int | None) -> list[str]:
    return [] if core is None else ["taskset", "-c", str(core)]


def run_json(program: str, *words: object, core: int | None = None, refusals: bool = False,
             **options: object) -> Row:
    """Runs one of our programs. An option that is True takes no value. With `refusals`, a run
    counts even if the server refused stores, as a full memcached does."""
    flags = [f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
             for name, value in options.items()]
    done = subprocess.run([*on_core(core), str(BUILD / program), *flags, *map(str, words)],
                          stdout=subprocess.PIPE)
    result = dict(json.loads(done.stdout or "{}"))
    if not refusals or not result.get("complete") or result.get("wrong_values"):
        done.check_returncode()
    return result


class Server:
    def __init__(self, name: str, pid: int, port: int) -> None:
        self.name = name
        self.pid = pid
        self.port = port
        self.address = f"127.0.0.1:{port}"

    def cpu_nanoseconds(self) -> int:
        """Of all threads, in the kernel too. The id is that of Linux's clock_getcpuclockid()."""
        return time.clock_gettime_ns(~self.pid << 3 | 2)

    def resident_bytes(self) -> int:
        pages = pathlib.Path(f"/proc/{self.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def statistic(self, name: str) -> int:
        with socket.create_connection(("127.0.0.1", self.port), timeout=30) as connection:
            connection.sendall(b"stats\r\n")
            for line in connection.makefile():
                if line.split()[1:2] == [name]:
                    return int(line.split()[2])
                if not line.startswith("STAT"):
                    break
        raise OSError(f"the server has no statistic {name}")


@contextlib.contextmanager
def serving(command: Sequence[object], core: int | None = None) -> Iterator[Server]:
    """Runs a program with memcached's flags on a free loopback port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    argv = [*on_core(core), *map(str, command), "-l", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(argv + ["-u", "root"] * (os.geteuid() == 0)) as process:
        try:
            deadline = time.monotonic() + 30
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if process.poll() is not None or time.monotonic() > deadline:
                    raise OSError(f"{command[0]} did not start")
                time.sleep(0.01)
            yield Server(pathlib.Path(str(command[0])).name, process.pid, port)
        finally:
            process.kill()


@contextlib.contextmanager
def tls_flags() -> Iterator[list[str]]:
    """Gives a server's flags for a self-signed certificate."""
    with tempfile.NamedTemporaryFile() as pem:
        subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=localhost", "-keyout",
                        pem.name, "-out", pem.name], check=True, capture_output=True)
        yield ["-Z", "-o", f"ssl_chain_cert={pem.name},ssl_key={pem.name}"]


def record(name: str, measured: Iterable[Row], path: pathlib.Path) -> None:
    """Writes only once all is measured, so that an interrupted run leaves the old data."""
    rows = []
    for row in measured:
        print(name, *(f"{key}={value}" for key, value in row.items()), file=sys.stderr)
        rows.append({**row, "cores": len(CORES), "load": round(os.getloadavg()[0], 1)})
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def recorded(path: pathlib.Path) -> list[Row]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def table(corner: str, columns: Iterable[object], lines: dict[str, list[str]]) -> str:
    heads = [str(column) for column in columns]
    rows = [[corner, *heads], ["---", *["--:"] * len(heads)]]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows + [[k, *v] for k, v in lines.items()])


def publish(name: str, text: str) -> None:
    """Replaces the table of this name, on whichever page of doc/ has it."""
    pages = [page for page in (ROOT / "doc").glob("*.md") if f"<!-- {name} -->" in page.read_text()]
    if len(pages) != 1:
        raise OSError(f"one page of doc/ needs '<!-- {name} -->', with its '<!-- end -->'")
    pages[0].write_text(re.sub(f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", f"\\1\n{text}\n\\2",
                               pages[0].read_text()))


def run_main(main: Callable[[], None]) -> None:
    try:
        main()
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"{pathlib.Path(sys.argv[0]).name}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
