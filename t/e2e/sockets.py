"""What the tests of connections share: both I/O paths, crowds of clients, and rude ones."""
import contextlib
import fcntl
import random
import resource
import socket
import struct

import pytest

import harness

MB = 1 << 20
SIOCOUTQNSD = 0x894B  # asks for the bytes that a socket has not yet sent
both_io_paths = pytest.mark.parametrize("io", [[], ["-o", "no_io_uring"]], ids=["auto", "syscalls"])


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def set_request(key, value):
    return b"set %s 0 0 %d\r\n%s\r\n" % (key, len(value), value)


def hit_reply(key, value):
    return b"VALUE %s 0 %d\r\n%s\r\nEND\r\n" % (key, len(value), value)


def allow_descriptors(count):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < count:
        pytest.skip(f"needs {count} descriptors")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count), hard))


def narrow_socket(server, window=8192):
    """Its small window and segments keep the kernel from holding megabytes of replies."""
    connection = socket.socket()
    connection.settimeout(harness.PATIENCE)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
    connection.connect(("127.0.0.1", server.port))
    return connection


def narrow_client(server):
    return harness.Client(narrow_socket(server))


@contextlib.contextmanager
def crowd(connect, count):
    allow_descriptors(count + 100)
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(connect()) for _ in range(count)]


def reset(client):
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()


def deliver(clients, data):
    """Sends, and waits until the bytes have left. With its congestion window full, TCP keeps them
    until a delayed acknowledgement comes, and in those 40 ms the debug clock can pass a minute."""
    for client in clients:
        client.send(data)
    harness.wait_until(lambda: all(fcntl.ioctl(client.socket, SIOCOUTQNSD, bytes(4)) == bytes(4)
                                   for client in clients), "the bytes to leave")


def await_stats(client, **expected):
    harness.wait_until(lambda: expected.items() <= client.stats().items(), expected)


def advance(client, seconds):
    client.expect(b"debugtime %d\r\n" % seconds, b"OK\r\n")
