"""What a client can make the daemon hold, and for how long."""
import concurrent.futures
import contextlib
import selectors
import socket

import harness
from sockets import (MB, advance, allow_descriptors, await_stats, both_io_paths, crowd, hit_reply,
                     narrow_client, noise, set_request)

CLOCK = ["-o", "debug_clock"]
NO_MEMORY = b"SERVER_ERROR out of memory storing object\r\n"


def peak_resident_bytes(server):
    with open(f"/proc/{server.process.pid}/status") as status:
        return next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM"))


def assert_growth_below(server, before, limit):
    """A sanitizer's own memory would swamp the figure."""
    assert harness.SANITIZER or peak_resident_bytes(server) - before < limit


def count_in_state(client, state):
    return list(client.stats("conns").values()).count(state)


def first_with_a_reply(clients):
    with selectors.DefaultSelector() as selector:
        for client in clients:
            selector.register(client.socket, selectors.EVENT_READ, client)
        return selector.select(harness.PATIENCE)[0][0].data


def hurry_until(client, condition, what, step=1):
    def ready():
        advance(client, step)
        return condition(client.stats())
    harness.wait_until(ready, what)


def test_the_connection_limit_refuses_as_memcached_does_and_recovers(start):
    server = start("-c", 20)
    with server.connect() as first:
        await_stats(first, curr_connections=1)
        with crowd(server.connect, 19) as others:
            assert all(client.get(b"k") is None for client in others)
            with server.connect() as extra:
                assert extra.reader.read() == b"ERROR Too many open connections\r\n"
        await_stats(first, curr_connections=1, rejected_connections=1)
        assert server.stats()["curr_connections"] == 2


def test_ten_thousand_idle_connections_cost_under_a_kilobyte_each(start):
    count = 1000 if harness.SANITIZER else 10_000
    allow_descriptors(count + 300)
    server = start("-c", count + 100, "-t", 2)
    with server.connect() as observer:
        observer.store(b"k", b"v")
        observer.stats()
        before = server.resident_bytes()

        def connect():
            connection = socket.socket()
            connection.connect(("127.0.0.1", server.port))
            connection.sendall(b"get k\r\n")
            connection.settimeout(harness.PATIENCE)
            return connection

        with contextlib.ExitStack() as crowds:
            for _ in range(count // 500):  # fewer at a time than the listen queue holds
                for connection in crowds.enter_context(crowd(connect, 500)):
                    assert connection.recv(100) == hit_reply(b"k", b"v")
            await_stats(observer, curr_connections=count + 1)
            assert_growth_below(server, before, count * 1000)


@both_io_paths
def test_clients_that_never_read_hold_little_and_harm_no_one(start, io):
    server = start(*io)
    value = noise(500_000)
    with server.connect() as other:
        other.store(b"big", value)
        before = server.resident_bytes()
        with crowd(lambda: narrow_client(server), 400) as readers:
            for reader in readers:
                reader.send(b"get big\r\n" * 3000)
            harness.wait_until(lambda: count_in_state(other, "conn_mwrite") == 400, "full sockets")
            assert other.get(b"big") == value
            assert_growth_below(server, before, 32 * MB)
            readers[0].expect(b"", hit_reply(b"big", value) * 2)


@both_io_paths
def test_stalled_uploads_are_refused_to_make_room_for_one_that_flows(start, io):
    server = start(*CLOCK, *io)
    value = noise(500_000)
    request = set_request(b"stalled", value)
    with server.connect() as other, concurrent.futures.ThreadPoolExecutor(8) as pool:
        other.store(b"kept", value)
        before = server.resident_bytes()
        with crowd(server.connect, 400) as stallers, server.connect() as honest:
            sending = [pool.submit(client.send, request[:250_000]) for client in stallers]
            stored = pool.submit(lambda: [honest.set(b"new", value) for _ in range(3)])
            hurry_until(other, lambda stats: stats["uploads_refused"] >= 200, "refusals")
            for upload in sending:
                upload.result()
            # While the clock jumps, an upload that flows can look stalled too.
            assert set(stored.result()) <= {b"STORED\r\n", NO_MEMORY}
            assert other.set(b"new", value) == b"STORED\r\n"
            assert other.get(b"kept") == value
            assert_growth_below(server, before, 64 * MB)

            refused = first_with_a_reply(stallers)
            assert refused.ask(request[250_000:]) == NO_MEMORY
            assert refused.get(b"kept") == value


def test_unfinished_lines_are_refused_when_they_hold_too_much_memory(start):
    server = start("-t", 1, *CLOCK)
    with server.connect() as other, crowd(server.connect, 300) as stallers:
        for client in stallers:
            client.send(b"get" + b" some-key" * 12_000)
        hurry_until(other, lambda stats: stats["uploads_refused"], "a refusal")
        refusal = first_with_a_reply(stallers).line()
        assert refusal == b"SERVER_ERROR out of memory reading request\r\n"


def test_a_stalled_upload_is_left_alone_while_memory_is_plentiful(start):
    server = start("-t", 1, *CLOCK)
    request = set_request(b"k", noise(500_000))
    with crowd(server.connect, 2) as (slow, other):
        slow.send(request[:250_000])
        await_stats(other, pending_input_bytes=250_000)
        advance(other, 3600)
        slow.expect(request[250_000:], b"STORED\r\n")


def test_an_announced_length_reserves_nothing(start):
    server = start("-m", 4096, "-I", "1024m")
    with server.connect() as other, crowd(server.connect, 100) as clients:
        other.stats()
        before = server.resident_bytes()
        request = b"set k 0 0 1000000000\r\n" + bytes(40_000)
        for client in clients:
            client.send(request)
        await_stats(other, pending_input_bytes=100 * len(request))
        assert_growth_below(server, before, 16 * MB)
        assert other.set(b"k", bytes(MB)) == b"STORED\r\n"


@both_io_paths
def test_uploads_that_exceed_the_budget_together_all_succeed(start, io):
    server = start("-m", 256, "-I", "16m", *io)
    value = noise(4 * MB)

    def upload(client):
        client.send(b"set k 0 0 %d\r\n" % len(value))
        client.send(value)
        return client.ask(b"\r\n")

    with crowd(server.connect, 16) as clients, concurrent.futures.ThreadPoolExecutor(16) as pool:
        assert list(pool.map(upload, clients)) == [b"STORED\r\n"] * 16
        assert clients[0].get(b"k") == value


def test_the_buffer_of_a_huge_upload_goes_back_to_the_system(start):
    server = start("-m", 64, "-I", "24m")
    value = noise(MB) * 20
    with server.connect() as client:
        client.stats()  # the daemon listens before it has finished starting
        before = server.resident_bytes()
        assert client.set(b"k", value) == b"STORED\r\n"
        assert client.get(b"k") == value
        assert harness.SANITIZER or server.resident_bytes() - before < len(value) + 8 * MB


def test_stalled_readers_are_closed_when_unsent_output_is_over_its_limit(start):
    server = start("-t", 1, *CLOCK)
    with server.connect() as other, crowd(lambda: narrow_client(server), 700) as readers:
        other.store(b"plug", noise(200_000))
        other.store(b"k", noise(3000))
        for reader in readers:
            reader.send(b"get plug\r\n" + b"get k\r\n" * 30)
        hurry_until(other, lambda stats: stats["slow_readers_closed"] > 0
                    and stats["pending_output_bytes"] <= 32 * MB, "the budget to hold")
        harness.wait_until(lambda: (stats := other.stats())["curr_connections"]
                           + stats["slow_readers_closed"] == 701, "each close to be counted")
        assert other.stats()["curr_connections"] > 100  # the closing stops at the budget


def test_a_reader_cannot_pin_an_item_for_ever(start):
    server = start("-t", 1, *CLOCK)
    with server.connect() as other, narrow_client(server) as reader:
        value = noise(900_000)
        other.store(b"k", value)
        reader.send(b"get k\r\n")
        harness.wait_until(lambda: count_in_state(other, "conn_mwrite"), "a full socket")
        advance(other, 25)
        assert other.stats()["slow_readers_closed"] == 0
        hurry_until(other, lambda stats: stats["slow_readers_closed"] == 1, "the close", step=20)
        received = reader.reader.read()
        assert 0 < len(received) < len(value) and hit_reply(b"k", value).startswith(received)


def test_idle_timeout_closes_idle_connections_alone(start):
    server = start("-t", 1, "-o", "idle_timeout=100", *CLOCK)
    with crowd(server.connect, 3) as (idle, active, watcher):
        assert idle.get(b"k") is None
        watcher.expect(b"watch mutations\r\n", b"OK\r\n")
        for _ in range(3):
            advance(active, 40)
        assert active.get(b"k") is None
        assert idle.reader.read() == b""
        await_stats(active, idle_kicks=1, curr_connections=2)


def test_a_client_has_thirty_seconds_to_authenticate(start, tmp_path):
    (tmp_path / "users").write_text("ann:secret\n")
    server = start("-t", 1, "-Y", tmp_path / "users", *CLOCK)
    with crowd(server.connect, 2) as (stranger, member):
        assert member.set(b"auth", b"ann secret") == b"STORED\r\n"
        assert stranger.ask(b"get k\r\n") == b"CLIENT_ERROR unauthenticated\r\n"
        advance(member, 31)
        assert member.get(b"k") is None
        assert stranger.reader.read() == b""
        await_stats(member, auth_timeouts=1)
