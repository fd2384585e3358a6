"""What goes wrong around the daemon: descriptors, its log and the wall clock."""
import contextlib
import glob
import os
import resource
import socket
import time

import pytest
from harness import PATIENCE, SANITIZER, free_port, missing, wait_until


def cpu_seconds(stats):
    return float(stats["rusage_user"]) + float(stats["rusage_system"])


def test_running_out_of_descriptors_refuses_clients_without_a_busy_loop(start):
    web_port = free_port()
    server = start("-t", 1, "--metrics", f"127.0.0.1:{web_port}")
    with server.connect() as client, contextlib.ExitStack() as crowd:
        client.store(b"key", b"value")
        wait_until(lambda: client.stats()["curr_connections"] == 1, "the probe's descriptor")
        resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (40, 40))
        for _ in range(50):
            crowd.enter_context(server.connect())
        wait_until(lambda: client.stats()["rejected_connections"], "descriptors to run out")
        with server.connect() as late, socket.create_connection(("127.0.0.1", web_port),
                                                                PATIENCE) as web:
            web.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            before = client.stats()
            time.sleep(0.4)  # the span over which a busy loop would show
            after = client.stats()
            assert cpu_seconds(after) - cpu_seconds(before) < 0.1
            assert late.line() == b"ERROR Too many open connections\r\n"
            crowd.close()
            assert b" 200 " in web.recv(99)
        wait_until(lambda: client.stats()["curr_connections"] == 1, "the crowd to leave")
        assert server.stats()["curr_items"] == 1
    assert server.log().count("Too many open files") == 1


def test_without_a_descriptor_even_to_refuse_clients_they_wait(start):
    server = start("-t", 1)
    with server.connect() as client:
        client.store(b"key", b"value")
        limits = resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        with server.connect() as late:
            wait_until(lambda: client.stats()["time_in_listen_disabled_us"], "a pause")
            assert client.stats()["accepting_conns"] == 0
            resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, limits)
            assert late.get(b"key") == b"value"
        stats = client.stats()
        assert (stats["accepting_conns"], stats["listen_disabled_num"]) == (1, 1)


def talk_a_lot(server):
    with server.connect() as client:
        for _ in range(20):
            client.expect(b"get %s\r\n" % (b"k" * 200) * 200, b"END\r\n" * 200)
        assert client.set(b"key", b"value") == b"STORED\r\n"


@pytest.mark.parametrize("make_ends", [os.pipe, os.openpty,
                                       lambda: [end.detach() for end in socket.socketpair()]])
def test_a_log_that_is_unread_and_then_closed_stops_nothing(start, make_ends):
    reader, writer = make_ends()
    server = start("-vv", stderr=writer)
    os.close(writer)
    talk_a_lot(server)
    assert b"nbqcached: " in os.read(reader, 99)
    os.close(reader)
    talk_a_lot(server)


def test_no_socket_takes_the_place_of_a_closed_log(start):
    server = start("-vv", preexec_fn=lambda: os.closerange(0, 3))
    talk_a_lot(server)
    assert os.readlink(f"/proc/{server.process.pid}/fd/2") == "/dev/null"


def test_a_full_log_file_stops_nothing(start):
    server = start("-vv", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999)))
    talk_a_lot(server)
    assert len(server.log()) == 999


def test_control_characters_from_clients_are_escaped_in_the_log(start):
    server = start("-vv")
    with server.connect() as client:
        client.expect(b"get \x1b[2J%s%n\rforged\r\n", b"END\r\n")
    assert "\\x1b[2J%s%n\\x0dforged" in server.log()


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer must be the first library")
def test_a_step_of_the_wall_clock_expires_nothing(start, tmp_path):
    library = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1") or missing("libfaketime")
    offset = tmp_path / "offset"
    offset.write_text("+0")
    preload = f"{library[0]} libc.so.6"  # libfaketime deadlocks with jemalloc's malloc
    server = start(env={**os.environ, "LD_PRELOAD": preload, "FAKETIME_NO_CACHE": "1",
                        "FAKETIME_TIMESTAMP_FILE": str(offset), "DONT_FAKE_MONOTONIC": "1"})
    with server.connect() as client:
        client.store(b"key", b"value", ttl=1000)
        for days in (400, -400):
            (tmp_path / "next").write_text(f"{days:+}d")
            (tmp_path / "next").replace(offset)
            stats = client.stats()
            assert stats["time"] == pytest.approx(time.time() + days * 86400, abs=PATIENCE)
            assert stats["uptime"] < 2 * PATIENCE
            assert client.get(b"key") == b"value"
            dumped = client.ask(b"stats cachedump 1 0\r\n").split()
            assert client.line() == b"END\r\n"
            assert int(dumped[4]) == pytest.approx(stats["time"] + 1000, abs=2 * PATIENCE)
