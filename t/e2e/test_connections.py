"""Connections from their start to their end, on both I/O paths."""
import concurrent.futures
import contextlib
import os
import pathlib
import re
import socket
import subprocess
import time

import pytest

import harness
from sockets import (MB, await_stats, both_io_paths, crowd, hit_reply, narrow_client, noise, reset,
                     set_request)

LAUNCHER = harness.BUILD / "t/support/forbid_io_uring"


def worker_threads(server):
    tasks = pathlib.Path(f"/proc/{server.process.pid}/task").iterdir()
    workers = [task for task in tasks if (task / "comm").read_text().startswith("nbq-worker")]
    assert workers
    return workers


def wakeups(task):
    return int((task / "schedstat").read_text().split()[2])


def find_owners(server, clients):
    """For each client, the epoll descriptor that watches it: each worker has its own."""
    descriptor = {address: name.split(":")[0]
                  for name, address in server.stats("conns").items() if name.endswith(":addr")}
    watcher = {}
    for info in pathlib.Path(f"/proc/{server.process.pid}/fdinfo").iterdir():
        with contextlib.suppress(FileNotFoundError):
            watcher |= dict.fromkeys(re.findall(r"^tfd: +(\d+)", info.read_text(), re.M), info.name)
    found = [watcher.get(descriptor.get("tcp:%s:%d" % client.socket.getsockname()))
             for client in clients]
    return None if None in found else found


def owners(server, clients):
    """Waits out the moment in which a connection that changes workers has none."""
    return harness.wait_until(lambda: find_owners(server, clients), "each client to have a worker")


def serve_in_one_turn(server, clients, requests):
    with server.suspended():
        for client, request in zip(clients, requests):
            client.send(request)


def check_a_crowd_gets_its_own_replies(server):
    with crowd(server.connect, 150) as clients:
        items = [(b"key%d" % i, noise(i * 41, i)) for i in range(len(clients))]
        serve_in_one_turn(server, clients,
                          [set_request(key, value) + b"get %s\r\n" % key for key, value in items])
        for client, (key, value) in zip(clients, items):
            client.expect(b"", b"STORED\r\n" + hit_reply(key, value))


@both_io_paths
def test_clients_that_wrote_while_the_daemon_was_stopped_get_their_own_replies(start, io):
    check_a_crowd_gets_its_own_replies(start("-t", 1, *io))


def test_io_uring_is_used_where_the_kernel_allows_it(start):
    server = start("-v")
    path = server.stats("settings")["io_path"]  # once this is answered, the log has any refusal
    refusals = ("Operation not permitted", "Function not implemented", "Permission denied")
    if any(f"io_uring is not available ({refusal})" in server.log() for refusal in refusals):
        pytest.skip("io_uring is forbidden here")
    assert path == "io_uring"
    assert start("-o", "no_io_uring").stats("settings")["io_path"] == "syscalls"


@pytest.mark.parametrize("call", ["setup", "enter"])
def test_falls_back_by_itself_where_io_uring_is_forbidden(start, tmp_path, call):
    if subprocess.run([LAUNCHER, call, "/bin/true"]).returncode == 77:
        pytest.skip("needs seccomp filters")
    program = tmp_path / "confined"
    program.write_text(f'#!/bin/sh\nexec "{LAUNCHER}" {call} "{harness.NBQCACHED}" "$@"\n')
    program.chmod(0o755)
    server = start("-t", 1, program=program)
    assert server.stats("settings")["io_path"] == "syscalls"
    check_a_crowd_gets_its_own_replies(server)


@both_io_paths
def test_values_around_every_buffer_size_survive_one_pipeline(start, io):
    sizes = [base + step for base in (4096, 16384, 32768, 65536) for step in range(-30, 3, 4)]
    items = [(b"k%d" % size, noise(size, size)) for size in [*sizes, 300_000, 5, MB - 1000, 0]]
    requests = b"".join(set_request(key, value) + b"get %s\r\n" % key for key, value in items)
    with start(*io).connect() as client, concurrent.futures.ThreadPoolExecutor() as pool:
        pool.submit(client.send, requests)
        for key, value in items:
            client.expect(b"", b"STORED\r\n" + hit_reply(key, value))
        await_stats(client, pending_input_bytes=0, pending_output_bytes=0)


@both_io_paths
def test_a_slow_reader_gets_the_value_that_it_asked_for_though_it_is_overwritten(start, io):
    server = start(*io)
    old, new = noise(900_000, 1), noise(900_000, 2)
    with server.connect() as writer, narrow_client(server) as reader:
        writer.store(b"k", old)
        reader.send(b"get k\r\n")
        harness.wait_until(lambda: writer.stats()["pending_output_bytes"], "unsent output")
        assert writer.set(b"k", new) == b"STORED\r\n"
        reader.expect(b"get k\r\n", hit_reply(b"k", old) + hit_reply(b"k", new))


@both_io_paths
def test_a_half_closed_client_gets_every_reply(start, io):
    value = noise(3000)
    with narrow_client(start(*io)) as client:
        client.send(set_request(b"k", value) + b"get k\r\n" * 300 + b"get unfinish")
        client.socket.shutdown(socket.SHUT_WR)
        assert client.reader.read() == b"STORED\r\n" + hit_reply(b"k", value) * 300


@both_io_paths
def test_input_after_quit_does_not_cost_the_last_reply(start, io):
    server = start(*io)
    value = noise(20_000)
    with server.connect() as other, narrow_client(server) as client:
        other.store(b"k", value)
        client.send(b"get k\r\nquit\r\n")
        harness.wait_until(lambda: "conn_closing" in other.stats("conns").values(), "the quit")
        client.send(b"version\r\n" * 10_000)
        assert client.reader.read() == hit_reply(b"k", value)
        client.close()
        await_stats(other, curr_connections=1)


@both_io_paths
def test_resets_in_mid_reply_and_mid_upload_leave_nothing_held(start, io):
    """The values add up to several times the memory, so leaked pins would crowd the cache, and
    replies would be copied. They have one key, as a full cache may evict a value before its get."""
    server = start("-m", 8, *io)
    value = noise(500_000)
    with server.connect() as steady:
        for turn in range(40):
            assert steady.set(b"k", value) == b"STORED\r\n"
            reader, uploader = narrow_client(server), server.connect()
            assert reader.ask(b"get k\r\n" * 20) == b"VALUE k 0 500000\r\n"
            uploader.send(set_request(b"cut", value)[:turn * 3000 + 1])
            reset(reader)
            reset(uploader)
        await_stats(steady, curr_connections=1, pending_input_bytes=0, pending_output_bytes=0)
        assert steady.get(b"cut") is None and steady.stats()["replies_copied"] == 0


@both_io_paths
def test_a_deep_pipeline_does_not_starve_another_client(start, io):
    server = start("-t", 1, *io)
    request, depth = b"incr n 1 noreply\r\n", 3500
    with crowd(server.connect, 2) as (greedy, modest):
        greedy.store(b"n", b"0")
        assert modest.get(b"n") == b"0"
        serve_in_one_turn(server, [greedy, modest], [request * depth, b"incr n 0\r\n"])
        assert int(modest.line()) < depth
        assert int(greedy.get(b"n")) == depth


def test_a_new_request_goes_ahead_of_clients_with_large_replies_pending(start):
    server = start("-t", 1)
    value = noise(300_000)
    with server.connect() as modest, crowd(server.connect, 40) as greedy:
        modest.store(b"k", value)
        for client in greedy:
            assert client.get(b"absent") is None
        requests = b"get k\r\nget k\r\nincr turns 1 noreply\r\n"
        modest.store(b"turns", b"0")
        serve_in_one_turn(server, [*greedy, modest], [requests] * 40 + [b"incr turns 0\r\n"])
        assert modest.line() == b"0\r\n"
        for client in greedy:
            client.expect(b"", hit_reply(b"k", value) * 2)
        harness.wait_until(lambda: modest.get(b"turns") == b"40", "the backlog to be served")


def test_bytes_and_connections_are_counted_exactly(start):
    request = set_request(b"k", noise(200_000)) + b"get k\r\n"
    reply = b"STORED\r\n" + hit_reply(b"k", noise(200_000))
    server = start("-t", 1)
    with server.connect() as observer:
        observer.send(b"stats\r\n")
        report = b"".join(observer.lines_until(b"END\r\n")) + b"END\r\n"
        before = dict(line.split()[1:3] for line in report.decode().splitlines()[:-1])
        with server.connect() as client:
            client.expect(request, reply)
        after = observer.stats()
    assert after["bytes_read"] - int(before["bytes_read"]) == len(request + b"stats\r\n")
    assert after["bytes_written"] - int(before["bytes_written"]) == len(report + reply)
    assert after["total_connections"] - int(before["total_connections"]) == 1


def test_workers_are_pinned_within_the_allowed_cores(start):
    def cores_of_workers(server):
        server.stats()
        return sorted(sorted(os.sched_getaffinity(int(task.name)))
                      for task in worker_threads(server))

    allowed = sorted(os.sched_getaffinity(0))[:4]  # the default -m has room for four workers
    spread = start(preexec_fn=lambda: os.sched_setaffinity(0, allowed))
    assert cores_of_workers(spread) == [[core] for core in allowed]
    confined = start("-t", 3, preexec_fn=lambda: os.sched_setaffinity(0, allowed[-1:]))
    assert cores_of_workers(confined) == [allowed[-1:]] * 3


def test_a_busy_worker_passes_a_connection_to_an_idle_one(start):
    """A turn in which the test clock jumps counts as a long one."""
    server = start("-t", 2, "-o", "debug_clock")
    with crowd(server.connect, 4) as clients:
        for client in clients:
            client.store(b"k", b"v")
        before = owners(server, clients)
        crowded = max(before, key=before.count)
        pair = [client for client, owner in zip(clients, before) if owner == crowded][:2]

        def parted():
            serve_in_one_turn(server, pair, [b"debugtime 100\r\n"] * 2)
            assert [client.line() for client in pair] == [b"OK\r\n"] * 2
            return len(set(owners(server, pair))) == 2

        harness.wait_until(parted, "one of the two to move")
        assert [client.get(b"k") for client in clients] == [b"v"] * 4


def test_every_worker_gets_connections_and_sleeps_while_they_are_idle(start):
    server = start("-t", 4)
    with crowd(server.connect, 16) as clients:
        for client in clients:
            assert client.get(b"k") is None
        assert len(set(owners(server, clients))) == 4

        def asleep():
            before = [wakeups(task) for task in worker_threads(server)]
            time.sleep(0.2)
            return before == [wakeups(task) for task in worker_threads(server)]

        harness.wait_until(asleep, "the workers to sleep")
