"""A value is never a command, whatever is wrong with its store."""
import select
import socket

import pytest

import packets
from harness import wait_until

LONG_KEY = b"k" * 251
TOO_LARGE = b"SERVER_ERROR object too large for cache\r\n"
CLASSIC = [b"set %s 0 0 9" % LONG_KEY, b"add a x 0 9", b"replace a -1 0 9", b"append a 0 1.5 9",
           b"prepend a 0 99999999999999999999 9", b"cas a 0 0 9", b"cas a 0 0 9 x", b"SET a x 0 9",
           b"set a x 0 9 y z", b"set two words 0 300 9", b"cas two words 0 0 9 1", b"set  0 0 9",
           b"set a 4294967296 0 9", b"set " + b"many words " * 20 + b"0 0 9",
           b"set %s 0 0 9 1" % LONG_KEY, b"set a -1 0 9 100", b"cas %s 0 0 9 1 2" % LONG_KEY,
           b"set two words 0 1.5 9", b"cas  0 0 9 1", b"set user 42 0 0 9", b"cas user 42 0 3 9 1"]
META = [b"ms %s 9" % LONG_KEY, b"ms a 9 Y", b"ms a 9 q Tx", b"ms a 9 v v", b"ms a 9 MX",
        b"ms a 9 F4294967296", b"ms ! 9 b", b"ms a 9 \xfe", b"ms a 9" + b" k" * 30,
        b"ms a 9 O" + b"o" * 40, b"ms two words 9 T0", b"ms  9 T0"]


def test_a_bad_line_gets_one_error_and_its_value_is_dropped(client):
    client.store(b"a", b"old")
    for line in CLASSIC + META:
        assert client.ask(line + b"\r\nflush_all\r\nmn\r\n").startswith(b"CLIENT_ERROR "), line
        assert client.line() == b"MN\r\n", line
    for line in CLASSIC:
        assert client.ask(line + b" noreply\r\nflush_all\r\nmn\r\n") == b"MN\r\n", line
    assert client.get(b"a") == b"old"


def test_only_the_last_word_makes_a_line_an_http_request(client):
    for words in range(40):
        line = b"SET a x 0 9" + b" y" * words + b" HTTP/1.1 z"
        assert client.ask(line + b"\r\nflush_all\r\nmn\r\n").startswith(b"CLIENT_ERROR "), line
        assert client.line() == b"MN\r\n", line


def test_a_value_is_dropped_before_authentication_too(start, tmp_path):
    (tmp_path / "users").write_text("ann:secret\n")
    value = b"set a 0 0 10\r\nann secret"
    with start("-Y", tmp_path / "users").connect() as client:
        for line in b"add a 0 0 %d", b"cas a 0 0 %d 1", b"ms a %d":
            client.expect(line % len(value) + b"\r\n" + value + b"\r\nmn\r\n",
                          b"CLIENT_ERROR unauthenticated\r\n" * 2)


def send_all_but_the_last_byte(server, client, request):
    """Returns once the server has read them, and has not answered."""
    with server.connect() as other:
        before = other.stats()["bytes_read"]
        client.send(request[:-1])
        wait_until(lambda: other.stats()["bytes_read"] - before >= len(request), "the bytes")
    assert not select.select([client.socket], [], [], 0)[0]


@pytest.mark.parametrize("seconds", [0, 86400])
def test_a_key_that_ends_in_a_number_does_not_let_a_large_value_run(start, seconds):
    """The expiry time stands where the length should."""
    server, value = start(), b"xxflush_all\r\n" * 20000
    with server.connect() as client:
        request = b"set user 42 0 %d %d\r\n%s\r\n" % (seconds, len(value), value)
        send_all_but_the_last_byte(server, client, request)
        client.expect(b"\nmn\r\n", b"CLIENT_ERROR bad data chunk\r\nMN\r\n")
    assert server.stats()["cmd_flush"] == 0


@pytest.mark.parametrize("line, kept", [(b"set a 0 0 %d", None), (b"append a 0 0 %d", b"old"),
                                        (b"ms a %d q", None)])
def test_too_large_is_said_after_the_value_and_a_set_drops_the_old_one(start, line, kept):
    server, value = start(), b"get a\r\n" * 200000
    with server.connect() as client:
        client.store(b"a", b"old")
        send_all_but_the_last_byte(server, client, line % len(value) + b"\r\n" + value + b"\r\n")
        client.expect(b"\n", TOO_LARGE)
        assert client.get(b"a") == kept
        assert client.stats()["store_too_large"] == 1


@pytest.mark.parametrize("dialect", ["text", "meta", "binary"])
def test_out_of_memory_is_said_after_the_value(start, dialect):
    server, value = start("-m", 8, "-M"), b"x" * 800000
    with server.connect() as filler, server.connect() as client:
        assert any(filler.set(b"%d" % key, value) != b"STORED\r\n" for key in range(12))
        request = {"text": b"set a 0 0 800000\r\n%s\r\n" % value,
                   "meta": b"ms a 800000 q\r\n%s\r\n" % value,
                   "binary": packets.store(b"a", value, opaque=77)}[dialect]
        send_all_but_the_last_byte(server, client, request)
        if dialect == "binary":
            reply = packets.ask(client, request[-1:])
            assert (reply.opcode, reply.status, reply.opaque) == (packets.SET, 0x82, 77)
        else:
            client.expect(b"\nmn\r\n", b"SERVER_ERROR out of memory storing object\r\nMN\r\n")


def test_a_length_of_gigabytes_is_refused_at_once_and_what_follows_is_dropped(start):
    server = start()
    with server.connect() as client:
        assert client.ask(b"set a 0 0 3000000000\r\nflush_all\r\n").startswith(b"CLIENT_ERROR ")
        client.socket.shutdown(socket.SHUT_WR)
        assert client.reader.read() == b""
    assert server.stats()["cmd_flush"] == 0


@pytest.mark.parametrize("opcode, key, status", [
    (packets.SET, b"a", packets.TOO_LARGE), (packets.ADDQ, b"a", packets.TOO_LARGE),
    pytest.param(packets.SET, LONG_KEY, packets.INVALID, id="long key"),
    (0x70, b"a", packets.UNKNOWN_COMMAND)])
def test_a_binary_error_follows_the_value_and_names_its_request(start, opcode, key, status):
    server = start()
    request = packets.store(key, packets.request(packets.FLUSH) * 50000, opcode, opaque=77)
    with server.connect() as client:
        send_all_but_the_last_byte(server, client, request)
        reply = packets.ask(client, request[-1:])
        assert (reply.opcode, reply.status, reply.opaque) == (opcode, status, 77)
        assert packets.ask(client, packets.request(packets.NOOP)).opcode == packets.NOOP
    assert server.stats()["cmd_flush"] == 0
