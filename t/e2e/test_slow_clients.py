"""Clients that are slow, or pause, are served and delay no one. The debug clock stands in for the
time that they take; scripts/honest-clients has the same cases in real time."""
import concurrent.futures
import contextlib
import itertools
import socket

import pytest

import harness
import packets
from certificates import Authority, connect_tls, tls_flags
from sockets import (MB, advance, await_stats, both_io_paths, crowd, deliver, narrow_socket, noise,
                     reset)

NO_MEMORY = 0x82


class Text:
    def set(self, key, value):
        return b"set %s 0 0 %d\r\n%s\r\n" % (key, len(value), value)

    def get(self, key):
        return b"get %s\r\n" % key

    def stored(self, client):
        return {b"STORED\r\n": True, b"HD\r\n": True,
                b"SERVER_ERROR out of memory storing object\r\n": False}[client.line()]

    def begin_value(self, client):
        """Reads a hit up to its value, and returns the length of that."""
        return int(client.line().split()[3])

    def end_value(self, client):
        client.expect(b"", b"\r\nEND\r\n")

    def value(self, client):
        value = client.reader.read(self.begin_value(client))
        self.end_value(client)
        return value


class Meta(Text):
    def set(self, key, value):
        return b"ms %s %d\r\n%s\r\n" % (key, len(value), value)

    def get(self, key):
        return b"mg %s v\r\n" % key

    def begin_value(self, client):
        return int(client.line().split()[1])

    def end_value(self, client):
        client.expect(b"", b"\r\n")


class Binary(Text):
    def set(self, key, value):
        return packets.store(key, value)

    def get(self, key):
        return packets.request(packets.GET, key)

    def stored(self, client):
        return {packets.OK: True, NO_MEMORY: False}[packets.receive(client).status]

    def begin_value(self, client):
        return packets.HEADER.unpack(client.reader.read(28)[:24])[6] - 4

    def end_value(self, client):
        pass


class Site:
    """A server, the way to talk to it, and a text connection that observes it."""

    def __init__(self, server, protocol, context):
        self.server, self.protocol, self.context = server, protocol, context
        self.observer = self.connect()

    def connect(self, plain=None):
        if self.context:
            return connect_tls(self.server, self.context, plain)
        return harness.Client(plain) if plain else self.server.connect()

    def connect_narrow(self):
        return self.connect(narrow_socket(self.server))

    def await_state(self, state, count):
        harness.wait_until(
            lambda: list(self.observer.stats("conns").values()).count(state) == count, state)

    def await_that(self, name, least):
        harness.wait_until(lambda: self.observer.stats()[name] >= least, name)

    def let_pass(self, seconds):
        """The round after the jump checks the time limits, and ends before the last reply."""
        advance(self.observer, seconds)
        for _ in range(3):
            self.observer.expect(b"mn\r\n", b"MN\r\n")


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    authority = Authority(tmp_path_factory.mktemp("authority"))
    return authority.context(), tls_flags(authority.issue("server"))


def ways(*pairs):
    return pytest.mark.parametrize("site_with", pairs, indirect=True,
                                   ids=lambda way: way[0].__name__.lower() + "-tls" * way[1])


# The protocol matters only where a request is parsed. Waiting and sending differ only by TLS.
every_way = ways(*itertools.product((Text, Meta, Binary), (False, True)))
plain_and_tls = ways((Text, False), (Binary, True))


@pytest.fixture
def site_with(request, start, authority):
    protocol, secure = request.param
    context, security = authority if secure else (None, [])
    with contextlib.ExitStack() as observers:
        def open_site(*flags):
            site = Site(start("-t", 1, "-o", "debug_clock", *security, *flags), protocol(), context)
            observers.enter_context(site.observer)
            return site
        yield open_site


@both_io_paths
@every_way
def test_an_upload_may_be_cut_anywhere_and_have_requests_around_it(site_with, io):
    site = site_with(*io)
    speak = site.protocol
    with site.connect() as client:
        for length in (32_700, 32_768, 100_001):
            value = noise(length, length)
            upload = speak.set(b"k", value)
            for cut in (30, 600, 32_000, len(upload) - 3, len(upload) - 2, len(upload) - 1):
                client.send(speak.set(b"k", b"old") + upload[:cut])
                assert speak.stored(client)
                assert site.observer.get(b"k") == b"old"
                client.send(upload[cut:] + speak.get(b"k") + speak.set(b"next", value[::-1]))
                assert speak.stored(client) and speak.value(client) == value
                assert speak.stored(client) and site.observer.get(b"next") == value[::-1]
    await_stats(site.observer, pending_input_bytes=0)


@plain_and_tls
def test_an_upload_shows_in_the_statistics_and_an_abandoned_one_leaves_nothing(site_with):
    site = site_with("-m", 8, "-M")
    request = site.protocol.set(b"k", noise(900_000))
    for turn in range(12):  # more than the cache holds
        client = site.connect()
        client.send(request[:800_000])
        site.await_that("pending_input_bytes", 800_000)
        site.await_state("conn_nread", 1)
        reset(client) if turn % 2 else client.close()
        await_stats(site.observer, pending_input_bytes=0, curr_connections=1)
    assert site.observer.get(b"k") is None
    site.observer.store(b"k", noise(900_000))


@every_way
def test_an_upload_that_finds_no_memory_gets_one_error_and_is_skipped(site_with):
    site = site_with("-m", 8, "-M")
    speak, value = site.protocol, b"flush_all\r\n" * 80_000
    with site.connect() as client:
        outcomes = []
        for number in range(12):
            client.send(speak.set(b"k%d" % number, value) + speak.get(b"k0"))
            outcomes.append(speak.stored(client))
            assert speak.value(client) == value
    assert 4 <= outcomes.count(True) <= 9
    await_stats(site.observer, uploads_refused=outcomes.count(False), cmd_flush=0,
                store_no_memory=outcomes.count(False))


@both_io_paths
@plain_and_tls
def test_slow_uploads_beyond_the_budget_delay_no_one_and_all_succeed(site_with, io):
    site = site_with("-m", 16, *io)
    speak, value = site.protocol, noise(400_000)
    request = speak.set(b"slow", value)
    with crowd(site.connect, 24) as slow, site.connect() as fast:
        for client in slow:
            client.send(request[:300_000])
        site.await_that("uploads_waiting", 5)
        site.await_state("conn_nread", len(slow))
        for step in range(300_000, 300_010):  # half a minute, at a byte in three seconds
            site.let_pass(3)
            deliver(slow, request[step:step + 1])
        fast.send(speak.set(b"fast", value))
        assert speak.stored(fast)

        def finish(client):
            client.send(request[300_010:])
            return speak.stored(client)
        with concurrent.futures.ThreadPoolExecutor(len(slow)) as pool:
            assert all(pool.map(finish, slow))
    assert site.observer.get(b"slow") == value
    await_stats(site.observer, uploads_refused=0, uploads_waiting=0, pending_input_bytes=0)
    assert site.observer.stats()["upload_waits"] >= 5


def test_a_whole_request_under_tls_waits_no_longer_than_it_must(start, authority):
    """Uploads that lack less than a record look whole, and so get up to twice the budget. Ten
    fill that, and one more is exempt."""
    context, security = authority
    site = Site(start("-t", 1, "-m", 16, "-o", "debug_clock", *security), Text(), context)
    request = site.protocol.set(b"slow", noise(900_000))
    with site.observer, crowd(site.connect, 11) as slow, crowd(site.connect, 2) as fast:
        for number, client in enumerate(slow, 1):
            client.send(request[:-100])
            site.await_that("pending_input_bytes", number * (len(request) - 100))
        for client in fast:
            client.send(site.protocol.set(b"fast", noise(50_000)))
        site.await_that("uploads_waiting", len(fast))
        for step in range(-100, -94):
            site.let_pass(3)
            deliver(slow, request[step:step + 1])
        slow[0].expect(request[-94:], b"STORED\r\n")
        assert all(site.protocol.stored(client) for client in fast)
        assert site.observer.stats()["uploads_refused"] == 0


def test_uploads_that_wait_for_the_disk_do_not_use_up_the_cache(start, tmp_path):
    server = start("-t", 1, "-m", 8, "-I", "256k", "-o",
                   f"ext_path={tmp_path}/tier:64m,debug_disk_delay=20000")
    value = noise(100_000)
    with crowd(server.connect, 200) as clients:
        for number, client in enumerate(clients):
            client.send(Text().set(b"k%d" % number, value))
        assert all([Text().stored(client) for client in clients])
        harness.wait_until(lambda: clients[0].stats()["curr_items"] == 200, "all to be counted")
        stats = clients[0].stats()
    assert stats["extstore_writer_waits"] and stats["upload_waits"] and not stats["evictions"]


def test_a_short_idle_timeout_spares_a_pause_within_a_value(start):
    server = start("-t", 1, "-o", "debug_clock,idle_timeout=4")
    request = Text().set(b"k", noise(500_000))

    def let_pass(seconds):
        with server.connect() as client:
            advance(client, seconds)
        for _ in range(2):  # as Site.let_pass(), but its observer would be closed as idle
            server.stats()

    with server.connect() as paused, server.connect() as stalled:
        paused.send(request[:250_000])
        stalled.send(request[:250_000])
        harness.wait_until(lambda: server.stats()["pending_input_bytes"] == 500_000, "the reads")
        let_pass(4)
        paused.expect(request[250_000:], b"STORED\r\n")
        let_pass(10)
        assert stalled.reader.read() == b""


@both_io_paths
@plain_and_tls
def test_a_slow_reader_keeps_its_value_for_as_long_as_it_reads(site_with, io):
    site = site_with("-I", "8m", *io)
    speak, value = site.protocol, noise(MB) * 6
    site.observer.store(b"k", value)
    plain = socket.socket()  # with large segments, the server's buffer takes megabytes
    plain.settimeout(harness.PATIENCE)
    plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)
    plain.connect(("127.0.0.1", site.server.port))
    with site.connect(plain) as reader:
        reader.send(speak.get(b"k"))
        assert speak.begin_value(reader) == len(value)
        site.observer.store(b"k", b"replaced")
        received = b""
        for _ in range(5):
            received += reader.reader.read(128 << 10)
            site.let_pass(40)
        assert received + reader.reader.read(len(value) - len(received)) == value
    await_stats(site.observer, slow_readers_closed=0, reply_waits=1, pending_output_bytes=0)


def test_readers_that_pause_are_kept_although_their_replies_are_over_the_limit(start):
    site = Site(start("-t", 1, "-o", "debug_clock"), Text(), None)
    values = [noise(200_000)] + [noise(3000)] * 30
    with site.observer, crowd(site.connect_narrow, 700) as readers:
        site.observer.store(b"plug", values[0])
        site.observer.store(b"k", values[1])
        for reader in readers:
            reader.send(b"get plug\r\n" + b"get k\r\n" * 30)
        site.await_that("pending_output_bytes", 33 * MB)
        site.let_pass(3)
        assert site.observer.stats()["slow_readers_closed"] == 0
        assert [site.protocol.value(readers[0]) for _ in values] == values


@plain_and_tls
def test_a_reader_of_short_values_may_pause_for_any_time(site_with):
    site = site_with()
    speak, value = site.protocol, noise(12_000)
    site.observer.store(b"k", value)
    with site.connect_narrow() as reader:
        reader.send(speak.get(b"k") * 100)
        site.await_state("conn_mwrite", 1)
        for _ in range(4):
            site.let_pass(100)
        assert all(speak.value(reader) == value for _ in range(100))
    assert site.observer.stats()["slow_readers_closed"] == 0


@ways((Text, False), (Text, True))
def test_paused_readers_of_more_than_the_cache_holds_leave_room_for_stores(site_with):
    site = site_with("-m", 8)
    speak, value = site.protocol, noise(500_000)

    def begins_to_read(reader, key):
        """Once all other items are pinned, the new one may be evicted before it is asked for."""
        site.observer.store(key, value)
        return reader.ask(speak.get(key)) != b"END\r\n"

    with crowd(site.connect_narrow, 25) as readers:
        for number, reader in enumerate(readers):
            harness.wait_until(lambda: begins_to_read(reader, b"k%d" % number), "a hit")
            site.await_state("conn_mwrite", number + 1)
        for number in range(10):
            site.observer.store(b"new%d" % number, value)
        assert site.observer.stats()["replies_copied"] >= 8
        for reader in readers[::6]:
            reader.expect(b"", value + b"\r\nEND\r\n")


def test_pinned_values_keep_no_more_than_their_own_memory_from_small_items(start):
    site = Site(start("-t", 1, "-m", 32, "-o", "debug_clock"), Text(), None)
    value, count = noise(500_000), 120_000  # the small items need half of the memory
    with site.observer as writer, crowd(site.connect_narrow, 6) as readers:
        for number in range(54):
            writer.store(b"k%d" % number, value)
        advance(writer, 1000)  # pages move only from items that are much older
        for number, reader in enumerate(readers):
            reader.send(b"get k%d\r\n" % (9 * number + 8))
        site.await_state("conn_mwrite", len(readers))
        writer.send(b"".join(b"set s%d 0 0 80 noreply\r\n%s\r\n" % (number, bytes(80))
                             for number in range(count)))
        assert writer.stats()["store_no_memory"] == 0
        kept = [writer.get(b"s%d" % number) is not None for number in range(0, count, 500)]
        assert kept.count(True) > 0.7 * len(kept)
        assert all(site.protocol.value(reader) == value for reader in readers)


def test_a_stranger_cannot_upload_into_the_cache(start, tmp_path):
    (tmp_path / "users").write_text("ann:secret\n")
    server = start("-m", 8, "-Y", tmp_path / "users")
    with server.connect() as member, server.connect() as stranger:
        member.store(b"auth", b"ann secret")
        before = member.stats("slabs")["total_malloced"]
        with contextlib.suppress(ConnectionError):
            assert stranger.set(b"k", bytes(900_000)).startswith(b"CLIENT_ERROR")
        assert member.stats("slabs")["total_malloced"] == before
