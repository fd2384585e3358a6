"""The lines of `watch` and of the dumps, as tools that were written for memcached read them."""
import base64
import socket
import struct

import packets
from certificates import Authority, connect_tls, tls_flags
from harness import Client, tool, wait_until
from sockets import deliver, reset


def watching(server, kinds):
    watcher = server.connect()
    assert watcher.ask(b"watch %s\r\n" % kinds) == b"OK\r\n"
    return watcher


def event(watcher):
    """The next line, without its time and number."""
    stamp, number, rest = watcher.line().decode().rstrip("\n").split(" ", 2)
    assert stamp.startswith("ts=") and number.startswith("gid=")
    return rest


def event_of(watcher, part):
    return next(line for line in iter(lambda: event(watcher), None) if part in line)


def test_a_store_has_memcacheds_fields(start):
    lines = []
    for server in start(), start(program=tool("memcached")):
        with watching(server, b"mutations") as watcher, server.connect() as client:
            client.store(b"key", b"value")
            lines.append([word for word in event(watcher).split() if not word.startswith("cfd=")])
    assert lines[0] == lines[1] and "clsid=1" in lines[0]


def test_only_deletions_that_succeed_are_logged(start):
    server = start()
    with watching(server, b"deletions proxyreqs") as watcher, server.connect() as client:
        for key in b"a", b"b,", b"c":
            client.store(key, b"value")
        client.expect(b"delete absent\r\nmd a C99999\r\nmd a I\r\ndelete a\r\nmd b,\r\n",
                      b"NOT_FOUND\r\nEX\r\nHD\r\nDELETED\r\nHD\r\n")
        with server.connect() as binary:
            assert packets.ask(binary, packets.request(packets.DELETE, b"c")).status == packets.OK
        assert [event(watcher) for _ in range(3)] == [
            f"type=deleted key={key} cmd={command} clsid=1 size=5"
            for key, command in [("a", "delete"), ("b%2C", "md"), ("c", "delete")]]


def test_a_miss_says_why(start):
    """The background thread may reclaim a dead item first, so each kind is tried until it shows."""
    server = start()
    with watching(server, b"fetchers") as watcher, server.connect() as client:
        def statuses(death, reply):
            client.expect(b"ms k 1 q\r\nv\r\n%s\r\nget k\r\nget k\r\n" % death,
                          reply + b"END\r\nEND\r\n")
            return [event(watcher).split()[2] for _ in range(2)]

        wait_until(lambda: statuses(b"flush_all", b"OK\r\n") ==
                   ["status=flushed", "status=not_found"], "a flushed item")
        wait_until(lambda: statuses(b"ms k 1 T-1\r\nv", b"HD\r\n") ==
                   ["status=expired", "status=not_found"], "an expired item")


def test_connections_are_logged_with_their_address_and_how_they_ended(start):
    server = start("-o", "idle_timeout=1000,debug_clock")
    with watching(server, b"connevents") as watcher:
        for reason in "normal", "error", "idle_timeout":
            with server.connect() as client:
                peer = "rip=127.0.0.1 rport=%d transport=tcp" % client.socket.getsockname()[1]
                start_of_line, descriptor = event_of(watcher, peer).split(" cfd=")
                assert start_of_line == f"type=conn_new {peer}"
                if reason == "error":
                    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                                             struct.pack("ii", 1, 0))
                elif reason == "idle_timeout":
                    assert client.ask(b"debugtime 2000\r\n") == b"OK\r\n"
                    assert client.line() == b""
            assert event_of(watcher, peer) == \
                f"type=conn_close {peer} reason={reason} cfd={descriptor}"


def test_tls_errors_are_logged(start, tmp_path):
    authority = Authority(tmp_path)
    server = start(*tls_flags(authority.issue("server")))
    with connect_tls(server, authority.context()) as watcher:
        assert watcher.ask(b"watch connevents\r\n") == b"OK\r\n"
        with Client(socket.create_connection(("127.0.0.1", server.port))) as plain:
            plain.send(b"version\r\n")
            assert " msg=wrong version number" in event_of(watcher, "type=conntlserr fd=")


def test_a_tls_client_may_quit_without_waiting_for_close_notify(start, tmp_path):
    authority = Authority(tmp_path)
    server = start("-t", 1, *tls_flags(authority.issue("server")))
    with connect_tls(server, authority.context()) as watcher:
        client = connect_tls(server, authority.context())
        assert client.get(b"k") is None
        assert watcher.ask(b"watch connevents\r\n") == b"OK\r\n"
        peer = "type=conn_close rip=127.0.0.1 rport=%d " % client.socket.getsockname()[1]
        with server.suspended():
            deliver([client], b"quit\r\n")
            reset(client)
        assert " reason=normal " in event_of(watcher, peer)


def test_the_lines_of_mgdump_fetch_every_item(start):
    server = start()
    with server.connect() as client, server.connect() as binary:
        client.store(b"plain", b"1")
        client.expect(b"ms Y29kZWQ= 1 b\r\n2\r\n", b"HD\r\n")
        assert packets.ask(binary, packets.store(b"a b\r\nEN", b"3")).status == packets.OK
        client.send(b"lru_crawler mgdump all\r\n")
        lines = sorted(client.lines_until(b"EN\r\n"))
        assert lines == [b"mg Y29kZWQ= b\r\n", b"mg %s b\r\n" % base64.b64encode(b"a b\r\nEN"),
                         b"mg plain\r\n"]
        client.expect(b"".join(line[:-2] + b" v\r\n" for line in lines),
                      b"VA 1\r\n2\r\nVA 1\r\n3\r\nVA 1\r\n1\r\n")
        client.expect(b"lru_crawler mgdump 2\r\n", b"EN\r\n")


def test_metadump_ends_each_line_with_the_flags(client):
    client.expect(b"set key 4294967295 0 1\r\nv\r\n", b"STORED\r\n")
    line = client.ask(b"lru_crawler metadump all\r\n")
    assert line.startswith(b"key=key ") and line.endswith(b" flags=4294967295\n")


def test_lru_crawler_crawl_starts_a_pass(client):
    client.store(b"key", b"value")
    assert client.stats()["lru_crawler_starts"] == 0
    assert client.ask(b"lru_crawler crawl all\r\n") == b"OK\r\n"
    wait_until(lambda: client.stats()["lru_crawler_starts"] == 1, "the pass")
