"""-Y: a set of "user password" for text clients, SASL PLAIN for binary ones."""
import pytest

import packets
from packets import ask, request


@pytest.fixture
def server(start, tmp_path):
    (tmp_path / "users").write_bytes(b"ann:secret\r\nbob:other\r\n")
    return start("-Y", tmp_path / "users", "-A", "-vv")


def log_in(server):
    client = server.connect()
    assert client.set(b"auth", b"ann secret") == b"STORED\r\n"
    return client


def plain(user, password):
    return request(packets.SASL_AUTH, b"PLAIN", b"\0%s\0%s" % (user, password))


def test_no_text_command_works_before_authentication(server):
    with log_in(server) as owner, server.connect() as stranger:
        owner.store(b"a", b"1")
        for line in (b"get a", b"gat -1 a", b"delete a", b"incr a 1", b"mg a v", b"md a",
                     b"append a 0 0 1\r\nx", b"flush_all", b"stats", b"version", b"watch",
                     b"shutdown"):
            stranger.expect(line + b"\r\n", b"CLIENT_ERROR unauthenticated\r\n")
        assert stranger.set(b"a", b"2") == b"CLIENT_ERROR authentication failure\r\n"
        assert owner.get(b"a") == b"1"


def test_commands_may_be_pipelined_behind_the_password(server):
    with server.connect() as client:
        client.expect(b"set auth 0 0 9\r\nann other\r\nget auth\r\n"
                      b"set auth 0 0 9\r\nbob other\r\nget auth\r\n",
                      b"CLIENT_ERROR authentication failure\r\nCLIENT_ERROR unauthenticated\r\n"
                      b"STORED\r\nEND\r\n")
        stats = client.stats()
        assert (stats["auth_cmds"], stats["auth_errors"]) == (2, 1)


def test_a_long_password_is_refused_before_it_is_sent(server):
    with server.connect() as client:
        client.expect(b"set auth 0 0 500000\r\n", b"CLIENT_ERROR authentication failure\r\n")


def test_passwords_stay_out_of_the_log(server):
    with server.connect() as client:
        client.expect(b"ann secret\r\n", b"CLIENT_ERROR unauthenticated\r\n")
        assert client.set(b"auth", b"ann secret") == b"STORED\r\n"
        assert client.get(b"logged") is None
    assert "get logged" in server.log() and "secret" not in server.log()


def test_sasl_plain_admits_a_binary_client(server):
    with server.connect() as client:
        assert ask(client, request(packets.SASL_LIST)).value == b"PLAIN"
        assert ask(client, plain(b"ann", b"other")).status == packets.AUTH_ERROR
        assert ask(client, plain(b"ann", b"secret") + packets.store(b"a", b"x")).status == 0
        assert packets.receive(client).status == packets.OK
        assert ask(client, request(packets.GET, b"a")).value == b"x"


def test_no_binary_command_works_before_authentication(server):
    with log_in(server) as owner:
        owner.store(b"a", b"1")
        for packet in (request(packets.GET, b"a"), packets.store(b"a", b"2", packets.SETQ),
                       request(packets.FLUSH), request(packets.STAT)):
            with server.connect() as stranger:
                assert ask(stranger, plain(b"ann", b"") + packet).status == packets.AUTH_ERROR
                assert packets.receive(stranger).status == packets.AUTH_ERROR
                assert packets.receive(stranger) is None
        assert owner.get(b"a") == b"1"


def test_sasl_is_unknown_without_a_file(client):
    assert ask(client, request(packets.SASL_LIST)).status == packets.UNKNOWN_COMMAND
    assert ask(client, plain(b"ann", b"secret")).status == packets.UNKNOWN_COMMAND
