"""Fails each allocation site in turn, over start-up and a session of all three protocols.

The daemon must exit with a message, or go on: the request in hand may get an error or lose its
connection, nothing may be answered wrongly, and the same session must then pass whole. The sites
are the daemon's own and libevent's; FAIL_DEPTH=5 (t/support/failing_allocator.c) tells more
apart."""
import contextlib
import itertools
import os
import re
import socket
import ssl
import struct
import types

import pytest

import harness
from certificates import Authority, connect_tls, tls_flags
from sockets import hit_reply, narrow_socket, noise, set_request

NOTICE = "[an allocation fails]\n"
SMALL, LARGE = noise(3000), noise(150_000)
OUT_OF_MEMORY = 0x82


def packet(magic, opcode, extras=b"", key=b"", value=b""):
    body = extras + key + value
    return struct.pack("!BBHB3xI12x", magic, opcode, len(key), len(extras), len(body)) + body


def text_steps():
    yield set_request(b"auth", b"ann secret"), b"STORED\r\n"
    yield set_request(b"small", SMALL), b"STORED\r\n"
    yield set_request(b"large", LARGE), b"STORED\r\n"
    yield b"append large 0 0 1\r\n!\r\n", b"STORED\r\n"
    yield b"get small\r\n" * 60, hit_reply(b"small", SMALL) * 60
    yield b"gat 0 large\r\n", hit_reply(b"large", LARGE + b"!")
    yield b"get" + b" absent" * 20_000 + b"\r\n", b"END\r\n"
    yield b"ms n 1\r\n7\r\n", b"HD\r\n"
    yield b"ma n v\r\n", b"VA 1\r\n8\r\n"
    yield b"mg small v\r\n", b"VA 3000\r\n%s\r\n" % SMALL
    for command in (b"stats", b"stats settings", b"stats items", b"stats slabs", b"stats sizes",
                    b"stats conns", b"lru_crawler metadump all"):
        yield command + b"\r\n", None
    yield b"watch fetchers\r\n", b"OK\r\n"


def binary_steps():
    yield (packet(0x80, 0x21, key=b"PLAIN", value=b"\0ann\0secret"),
           packet(0x81, 0x21, value=b"Authenticated"))
    yield packet(0x80, 0x01, bytes(8), b"binary", LARGE), packet(0x81, 0x01)
    yield packet(0x80, 0x00, key=b"binary"), packet(0x81, 0x00, bytes(4), value=LARGE)


def tls_steps():
    yield from itertools.islice(text_steps(), 6)
    yield b"refresh_certs\r\n", b"OK\r\n"


def is_refusal(client, request, start):
    """Reads on from the `start` of a reply that is not the right one."""
    if start.startswith(b"\x81"):
        return (start + client.reader.read(7))[7] == OUT_OF_MEMORY
    refusal = b"ERROR " if request == b"refresh_certs\r\n" else b"SERVER_ERROR out of memory"
    return (start + client.line()).startswith(refusal)


def lists_whole(client):
    """Reads statistics or a dump. The cache has items, so no listing is empty."""
    for count, line in enumerate(iter(client.line, b"")):
        if line == b"END\r\n":
            assert count > 0
            return True
        if line.startswith(b"SERVER_ERROR out of memory") or not line.endswith(b"\n"):
            break
        assert re.fullmatch(rb"STAT \S+ \S+\r\n|key=\w+( \w+=\S+)+\n", line), line
    return False


def answers(client, request, reply):
    """True for the right reply, False for a refusal or a close; any other reply fails the test."""
    client.send(request)
    if reply is None:
        return lists_whole(client)
    received = b""
    while len(received) < len(reply) and (part := client.reader.read1(len(reply) - len(received))):
        received += part
        if not reply.startswith(received):
            assert is_refusal(client, request, received), received[:100]
            return False
    return received == reply


def passes(connect, steps):
    with contextlib.suppress(ConnectionError, ssl.SSLError), connect() as client:
        return all(answers(client, request, reply) for request, reply in steps)
    return False


class FailingServer(harness.Server):
    """May exit instead of listening. Its first port speaks TLS."""

    def __init__(self, site, flags):
        self.plain = types.SimpleNamespace(port=harness.free_port())
        preload = {"LD_PRELOAD": str(harness.BUILD / "t/support/failing_allocator.so")}
        super().__init__(*flags, "-l", f"notls:127.0.0.1:{self.plain.port}",
                         env={**os.environ, **preload, "FAIL_SITE": str(site)})

    def _listens(self):
        with socket.socket() as probe:
            return (self.process.poll() is not None
                    or probe.connect_ex(("127.0.0.1", self.plain.port)) == 0)

    def serves_a_session(self, context):
        def plain():
            return harness.Client(narrow_socket(self.plain))

        return all([passes(plain, text_steps()), passes(plain, binary_steps()),
                    passes(lambda: connect_tls(self, context, narrow_socket(self)), tls_steps())])


def try_site(site, flags, context):
    """Returns what became of the daemon, or None if there is no such site."""
    server = FailingServer(site, flags)
    try:
        undisturbed = server.serves_a_session(context)
        if undisturbed and NOTICE not in server.log():
            return None
        if undisturbed or server.serves_a_session(context):
            assert NOTICE in server.log(), f"site {site}: the session failed for no reason"
            return "served"
        assert server.process.wait(harness.PATIENCE) in (1, 64), f"site {site}: {server.log()}"
        assert server.log().partition(NOTICE)[2].strip(), f"site {site}: exited without a word"
        return "exited"
    finally:
        server.stop()


@pytest.mark.skipif(bool(harness.SANITIZER), reason="the sanitizer owns the allocator")
def test_every_failed_allocation_is_survived_or_exits_with_a_message(tmp_path):
    authority = Authority(tmp_path)
    (tmp_path / "users").write_text("ann:secret\n")
    flags = ["-t", 1, "-C", "-Y", tmp_path / "users", *tls_flags(authority.issue("server"))]
    outcomes = []
    while outcome := try_site(len(outcomes) + 1, flags, authority.context()):
        outcomes.append(outcome)
    print({outcome: outcomes.count(outcome) for outcome in set(outcomes)})
    assert outcomes.count("served") >= 10 and outcomes.count("exited") >= 10
