"""Starts real servers on loopback and talks to them as a client would."""
import contextlib
import os
import pathlib
import shutil
import signal
import socket
import subprocess
import tempfile
import time

import pytest

ROOT = pathlib.Path(__file__).resolve().parents[2]
BUILD = pathlib.Path(os.environ.get("NBQ_BUILD", ROOT / "build"))
SANITIZER = os.environ.get("NBQ_SANITIZER", "")
NBQCACHED = str(BUILD / "nbqcached")
AS_USER = ["-u", "root"] if os.geteuid() == 0 else []
PATIENCE = 30  # seconds; only a hang takes this long
RESERVED_PORTS = []  # the sockets of free_port(), oldest first


def missing(what):
    """scripts/test installs everything, so there a missing tool is a failure."""
    (pytest.fail if os.environ.get("NBQ_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")


def tool(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") or missing(name)


def memcached_program():
    """The memcached to compare with: NBQ_MEMCACHED, or else the installed one."""
    return os.environ.get("NBQ_MEMCACHED") or tool("memcached")


def free_port():
    """The port stays bound for a while, or the kernel could give it to another process before the
    server binds it. SO_REUSEADDR, which servers set too, lets the server listen there anyway."""
    if len(RESERVED_PORTS) == 32:
        RESERVED_PORTS.pop(0).close()
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    RESERVED_PORTS.append(holder)
    return holder.getsockname()[1]


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting for {what}"
        time.sleep(0.01)
    return result


class Client:
    def __init__(self, connection):
        self.socket = connection
        self.reader = connection.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.reader.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(data)

    def line(self):
        return self.reader.readline()

    def ask(self, request):
        """Sends a request and returns the first line of the reply."""
        self.send(request)
        return self.line()

    def expect(self, request, reply):
        self.send(request)
        assert self.reader.read(len(reply)) == reply

    def set(self, key, value, ttl=0):
        return self.ask(b"set %s 0 %d %d\r\n%s\r\n" % (key, ttl, len(value), value))

    def store(self, key, value, ttl=0):
        """A set that must succeed."""
        assert self.set(key, value, ttl) == b"STORED\r\n"

    def lines_until(self, last):
        """The lines before `last`. The connection must not close before it."""
        return list(iter(lambda: self.line() or pytest.fail(f"closed before {last}"), last))

    def get(self, key):
        header = self.ask(b"get %s\r\n" % key)
        if header == b"END\r\n":
            return None
        assert header.startswith(b"VALUE %s " % key)
        value = self.reader.read(int(header.split()[3]))
        assert self.reader.read(7) == b"\r\nEND\r\n"
        return value

    def stats(self, group=""):
        """Whole numbers come as int, the rest as str."""
        self.send(f"stats {group}".strip().encode() + b"\r\n")
        stats = {}
        for line in self.lines_until(b"END\r\n"):
            word, name, value = line.decode().rstrip("\r\n").split(" ", 2)
            assert word == "STAT" and name not in stats, line
            stats[name] = int(value) if value.isdigit() else value
        return stats


class Server:
    """nbqcached, or another program with memcached's flags, on a free loopback port."""

    def __init__(self, *flags, program=NBQCACHED, **popen):
        self.port = free_port()
        self.output = tempfile.TemporaryFile()
        argv = [program, *AS_USER, "-l", "127.0.0.1", "-p", self.port, *flags]
        popen = {"stdout": self.output, "stderr": self.output, **popen}
        self.process = subprocess.Popen([str(word) for word in argv], **popen)
        try:
            wait_until(self._listens, "the server to listen")
        except BaseException:
            self.process.kill()
            self.process.wait()
            raise

    def _listens(self):
        assert self.process.poll() is None, self.log()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def connect(self):
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return Client(connection)

    def stats(self, group=""):
        with self.connect() as client:
            return client.stats(group)

    def log(self):
        return os.pread(self.output.fileno(), 1 << 24, 0).decode(errors="replace")

    def resident_bytes(self):
        pages = pathlib.Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    @contextlib.contextmanager
    def suspended(self):
        """No thread of the server runs within the block."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(self.process.pid, os.WUNTRACED)
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def stop(self):
        """A crash or a sanitizer's report fails the test here, unless the test waited for it."""
        if self.process.returncode is None:
            self.process.terminate()
            try:
                assert self.process.wait(PATIENCE) == 0, self.log()
            finally:
                self.process.kill()
