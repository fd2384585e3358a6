"""The binary protocol: what memccapable and the comparison with memcached leave out."""
import struct

import pytest

import packets
from packets import ask, receive, request


def test_each_connection_picks_its_protocol(start):
    server = start()
    with server.connect() as binary, server.connect() as text:
        assert ask(binary, packets.store(b"a", b"x", flags=7)).status == packets.OK
        text.expect(b"get a\r\n", b"VALUE a 7 1\r\nx\r\nEND\r\n")
        assert ask(binary, request(packets.VERSION)).value == b"1.6.42"


def test_the_protocol_can_be_fixed(start):
    with start("-B", "binary").connect() as client:
        assert client.ask(b"version\r\n") == b""
    with start("-B", "ascii").connect() as client:
        assert client.ask(request(packets.VERSION) + b"\r\n") == b"ERROR\r\n"


def test_a_key_may_hold_any_byte_and_a_value_be_large(client):
    key, value = b"a \r\n\0b", bytes(range(256)) * 2000
    cas = ask(client, packets.store(key, value)).cas
    assert ask(client, request(packets.GETK, key, opaque=9)) == (
        packets.GETK, packets.OK, bytes(4), key, value, 9, cas)


def test_an_unknown_command_is_skipped(client):
    assert ask(client, request(0x50, b"key", b"value", b"ext")).status == packets.UNKNOWN_COMMAND
    assert ask(client, request(packets.NOOP)).status == packets.OK


@pytest.mark.parametrize("packet", [
    request(packets.GET), request(packets.GET, b"k" * 251), request(packets.SET, b"a", b"x"),
    request(packets.INCR, b"a", extras=bytes(8)), request(packets.NOOP, b"a")])
def test_a_malformed_packet_gets_an_error_and_closes(client, packet):
    assert ask(client, packet).status == packets.INVALID
    assert receive(client) is None


def test_statistics_come_as_pairs(client):
    client.send(request(packets.STAT, b"settings"))
    pairs = {}
    while (reply := receive(client)).key:
        pairs[reply.key] = reply.value
    assert pairs[b"policy"] == b"nbq-clock"
    assert ask(client, request(packets.STAT, b"nothing")).status == packets.NOT_FOUND


def test_flush_can_wait_and_can_be_forbidden(start):
    server = start("-o", "debug_clock")
    with server.connect() as binary, server.connect() as text:
        text.store(b"a", b"x")
        assert ask(binary, request(packets.FLUSH, extras=struct.pack(">I", 100))).status == 0
        assert text.get(b"a") == b"x"
        text.expect(b"debugtime 100\r\n", b"OK\r\n")
        assert text.get(b"a") is None
    with start("-F").connect() as client:
        assert ask(client, request(packets.FLUSH)).status == packets.AUTH_ERROR
