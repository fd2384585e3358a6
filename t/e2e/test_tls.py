"""TLS: traffic, client certificates, options, and certificates that change."""
import bisect
import contextlib
import random
import shutil
import ssl
import subprocess

import pytest

import harness
from certificates import Authority, connect_tls, tls_flags
from sockets import (MB, advance, await_stats, both_io_paths, crowd, hit_reply, narrow_socket,
                     noise, set_request)

VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def identity(authority):
    return authority.issue("server")


def is_served(server, context):
    try:
        with connect_tls(server, context) as client:
            reply = client.ask(b"mn\r\n")
    except (ssl.SSLError, ConnectionError):
        return False
    assert reply in (b"MN\r\n", b"")
    return bool(reply)


def connect_strictly(server, context, plain):
    """A client for which an end without close_notify is an error."""
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    return connect_tls(server, context, plain, suppress_ragged_eofs=False)


def server_name(client):
    return client.socket.getpeercert()["subject"][0][0][1]


class BareClient:
    """Holds its ciphertext, to cut it or spoil it."""

    def __init__(self, plain, context):
        self.plain, self.incoming, self.outgoing = plain, ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing)
        self._retry(self.tls.do_handshake)

    def _retry(self, step):
        while True:
            with contextlib.suppress(ssl.SSLWantReadError):
                return step()
            self.plain.send(self.outgoing.read())
            self.incoming.write(self.plain.reader.read1() or pytest.fail("closed without a word"))

    def seal(self, request):
        self.tls.write(request)
        return self.outgoing.read()

    def expect(self, reply):
        received = b""
        while len(received) < len(reply):
            received += self._retry(lambda: self.tls.read(MB)) or pytest.fail("closed")
        assert received == reply


@both_io_paths
@pytest.mark.parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_values_of_all_sizes_travel_on_several_connections(start, authority, identity, io, version):
    server = start("-t", 1, *tls_flags(identity), *io)
    context = authority.context(version=version)
    with crowd(lambda: connect_tls(server, context), 4) as clients:
        for size in (0, 100, 16_350, 16_384, 32_750, 49_000, 70_000, MB - 1000):
            items = [(b"k%d" % i, noise(size, i)) for i in range(len(clients))]
            for client, (key, value) in zip(clients, items):
                client.send(set_request(key, value) + b"get %s\r\n" % key)
            for client, (key, value) in zip(clients, items):
                client.expect(b"", b"STORED\r\n" + hit_reply(key, value))


def test_records_may_be_cut_anywhere(start, authority, identity):
    server = start("-t", 1, *tls_flags(identity))
    chance = random.Random(1)
    with server.connect() as plain, connect_tls(server, authority.context()) as other:
        client = BareClient(plain, authority.context())
        for size in (10, 40_000, 150_000):
            value = noise(size, size)
            cipher = client.seal(set_request(b"k", value)) + client.seal(b"get k\r\n")
            while cipher:
                cut = chance.choice([1, 4, 17, 5000, 16_400, 33_000])
                plain.send(cipher[:cut])
                cipher = cipher[cut:]
                other.expect(b"mn\r\n", b"MN\r\n")  # a turn has passed, so the cut holds
            client.expect(b"STORED\r\n" + hit_reply(b"k", value))


def test_requests_that_come_with_close_notify_are_answered(start, authority, identity):
    with start(*tls_flags(identity)).connect() as plain:
        client = BareClient(plain, authority.context())
        cipher = client.seal(b"mn\r\n" * 3)
        with pytest.raises(ssl.SSLWantReadError):
            client.tls.unwrap()
        plain.send(cipher + client.outgoing.read())
        client.expect(b"MN\r\n" * 3)


def test_a_corrupt_record_ends_the_connection_and_stores_nothing(start, authority, identity):
    server = start(*tls_flags(identity))
    with server.connect() as plain, connect_tls(server, authority.context()) as other:
        client = BareClient(plain, authority.context())
        cipher = client.seal(set_request(b"k", b"value"))
        plain.send(cipher[:-1] + bytes([cipher[-1] ^ 1]))
        with pytest.raises(ssl.SSLError, match="BAD_RECORD_MAC"):
            client.expect(b"STORED\r\n")
        assert other.get(b"k") is None


@both_io_paths
def test_a_slow_reader_gets_everything_and_then_close_notify(start, authority, identity, io):
    server = start(*tls_flags(identity), *io)
    value = noise(700_000)
    with connect_strictly(server, authority.context(), narrow_socket(server)) as client:
        client.send(set_request(b"k", value) + b"get k\r\n" * 3 + b"quit\r\n")
        assert client.reader.read() == b"STORED\r\n" + hit_reply(b"k", value) * 3


def test_close_notify_follows_a_reply_that_just_fills_the_socket(start, authority, identity):
    server, context = start("-t", 1, *tls_flags(identity)), authority.context()

    def overflows(size):
        await_stats(other, curr_connections=1)
        other.store(b"k", bytes(size))
        with connect_strictly(server, context, narrow_socket(server, 2048)) as client:
            client.send(b"get k\r\nquit\r\n")
            states = harness.wait_until(
                lambda: {"conn_mwrite", "conn_closing"} & set(other.stats("conns").values()),
                "the reply")
            assert client.reader.read() == hit_reply(b"k", bytes(size))
        return "conn_mwrite" in states

    with connect_tls(server, context) as other:
        for _ in range(3):  # what a socket holds varies a little, so a search can miss that size
            sizes = range(10_000, 1_000_000)
            assert 0 < bisect.bisect(sizes, False, key=overflows) < len(sizes)


def test_plain_text_and_silence_are_handshake_errors(start, authority, identity):
    server = start("-t", 1, "-o", "debug_clock", *tls_flags(identity))
    with server.connect() as silent, connect_tls(server, authority.context()) as other:
        await_stats(other, curr_connections=2)
        before = other.stats()["ssl_handshake_errors"]
        with server.connect() as plain:
            plain.send(b"version\r\n")
            assert plain.reader.read()[:1] in (b"", b"\x15")  # nothing, or a TLS alert
        advance(other, 11)
        await_stats(other, ssl_handshake_errors=before + 2)
        assert silent.reader.read() == b""


@pytest.mark.parametrize("mode, without", [(0, True), (1, True), (2, False), (3, False)])
def test_the_verify_mode_decides_who_is_served(start, authority, identity, tmp_path, mode, without):
    server = start(*tls_flags(identity), "-o",
                   f"ssl_verify_mode={mode},ssl_ca_cert={authority.certificate}")
    member, stranger = authority.issue("member"), Authority(tmp_path).issue("stranger")
    for version in VERSIONS:
        assert is_served(server, authority.context(member, version))
        assert is_served(server, authority.context(None, version)) == without
        assert is_served(server, authority.context(stranger, version)) == (mode == 0)


def test_the_minimum_version_and_the_ciphers_hold(start, authority, identity):
    old = authority.context(version=ssl.TLSVersion.TLSv1_2)
    server = start(*tls_flags(identity), "-o", "ssl_min_version=3")
    assert is_served(server, authority.context()) and not is_served(server, old)
    cipher = "ECDHE-ECDSA-CHACHA20-POLY1305"
    with connect_tls(start(*tls_flags(identity), "-o", f"ssl_ciphers={cipher}"), old) as client:
        assert client.socket.cipher()[0] == cipher


def test_the_session_cache_resumes_without_tickets(start, authority, identity):
    context = authority.context(version=ssl.TLSVersion.TLSv1_2)
    context.options |= ssl.OP_NO_TICKET
    for flags, resumes in (["-o", "ssl_session_cache"], True), ([], False):
        server = start(*tls_flags(identity), *flags)
        with connect_tls(server, context) as first:
            session = first.socket.session
        with connect_tls(server, context, session=session) as second:
            assert second.socket.session_reused == resumes


def test_refresh_certs_swaps_for_new_clients_and_survives_bad_files(start, authority, tmp_path):
    def install(pair):
        for source, name in zip(pair, ("chain", "key")):
            shutil.copy(source, tmp_path / name)

    first, second = authority.issue("first"), authority.issue("second")
    install(first)
    server = start(*tls_flags(("chain", "key")), cwd=tmp_path)
    with connect_tls(server, authority.context()) as old:
        for pair, reply, name in (((second[0], first[1]), b"ERROR ", "first"),
                                  (second, b"OK\r\n", "second")):
            install(pair)
            assert old.ask(b"refresh_certs\r\n").startswith(reply)
            with connect_tls(server, authority.context()) as new:
                assert server_name(new) == name
        assert old.set(b"k", b"v") == b"STORED\r\n"


def test_combined_crlf_and_der_files_are_read(start, authority, identity, tmp_path):
    both = identity[0].read_bytes() + identity[1].read_bytes()
    (tmp_path / "both").write_bytes(b"\xef\xbb\xbf" + both.replace(b"\n", b"\r\n"))
    assert is_served(start("-Z", "-o", f"ssl_chain_cert={tmp_path}/both"), authority.context())
    subprocess.run(["openssl", "pkey", "-in", identity[1], "-outform", "DER", "-out",
                    tmp_path / "der"], check=True)
    server = start(*tls_flags((identity[0], tmp_path / "der")), "-o", "ssl_keyformat=2")
    assert is_served(server, authority.context())


@pytest.mark.parametrize("option, cause", [
    ("ssl_chain_cert=/nonexistent", "No such file"),
    ("ssl_chain_cert={wide}", "UTF-16"),
    ("ssl_key={locked}", "unencrypted PEM"),
    ("ssl_key={foreign}", "private key"),
    ("ssl_ca_cert={foreign}", "cannot load PEM certificates"),
    ("ssl_ciphers=none-such", "no usable cipher"),
    ("ssl_verify_mode=2", "ssl_ca_cert"),
])
def test_a_bad_setting_gets_one_line_with_its_cause(authority, identity, tmp_path, option, cause):
    subprocess.run(["openssl", "pkey", "-in", identity[1], "-aes128", "-passout", "pass:word",
                    "-out", tmp_path / "locked"], check=True)
    (tmp_path / "wide").write_text(identity[0].read_text(), encoding="utf-16")
    files = {"locked": tmp_path / "locked", "wide": tmp_path / "wide", "foreign": authority.key}
    done = subprocess.run(
        [harness.NBQCACHED, *harness.AS_USER, "-p", str(harness.free_port()), *tls_flags(identity),
         "-o", option.format(**files)],
        capture_output=True, text=True, timeout=harness.PATIENCE)
    assert done.returncode == 1
    assert cause in done.stderr and done.stderr.count("\n") == 1
