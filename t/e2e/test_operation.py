"""Statistics, dumps, watchers and the other commands of an operator, and memcached's tools."""
import os
import re
import subprocess
import time
import urllib.parse

import pytest
from harness import PATIENCE, SANITIZER, memcached_program, missing, tool, wait_until


@pytest.fixture
def memcached(start):
    # Its LRU thread starts crawls, during which a dump is refused, and moves items past a dump.
    server = start("-o", "no_lru_maintainer", program=memcached_program())
    yield server
    server.process.kill()  # it takes a second to stop by itself
    server.process.wait()


def fill(client, count, size, prefix=b"key"):
    value = b"v" * size
    client.expect(b"".join(b"set %s%d 0 0 %d noreply\r\n%s\r\n" % (prefix, number, size, value)
                           for number in range(count)) + b"mn\r\n", b"MN\r\n")


def listing(client, command):
    client.send(command + b"\r\n")
    return client.lines_until(b"END\r\n")


def fields(line):
    return dict(word.split("=") for word in line.decode("ascii").split())


def output(*argv):
    return subprocess.run(argv, capture_output=True, check=True, timeout=PATIENCE).stdout


def memcached_tool(server, mode):
    script = "/usr/share/memcached/scripts/memcached-tool"
    if not os.path.exists(script):
        missing(script)
    return output(tool("perl"), script, f"127.0.0.1:{server.port}", mode)


def test_counters_agree_with_memcacheds_and_reset(start):
    # While a background thread or an unsent reply holds an item, its incr stores a new one.
    memcached = start("-o", "no_lru_maintainer,no_lru_crawler", program=memcached_program())
    script = (b"set a 0 0 1\r\n5\r\nadd a 0 0 1\r\n6\r\nget a b\r\ngets a\r\nmn\r\nincr a 1\r\n"
              b"incr b 1\r\ndecr a 1\r\ndecr b 1\r\ntouch a 99\r\ntouch b 99\r\ngat 99 a b\r\n"
              b"cas a 0 0 1 99999\r\n7\r\ncas b 0 0 1 1\r\n7\r\ndelete b\r\ndelete a\r\n"
              b"flush_all 999\r\nset c 0 0 1\r\n5\r\nget a\r\n")
    counted = re.compile(r"cmd_.*|.*_(hits|misses|badval)|(curr|total)_items|bytes_read")

    def counters(client):
        return {name: value for name, value in client.stats().items() if counted.fullmatch(name)}

    with start().connect() as ours, memcached.connect() as theirs:
        for client in ours, theirs:
            client.send(script + b"mn\r\n")
            for _ in range(2):
                client.lines_until(b"MN\r\n")
        before = counters(ours)
        assert before == counters(theirs) and (before["cmd_set"], before["get_hits"]) == (5, 2)
        for client in ours, theirs:
            client.expect(b"stats reset\r\n", b"RESET\r\n")
        after = counters(ours)
        assert after == counters(theirs) and (after["cmd_set"], after["curr_items"]) == (0, 1)


def test_settings_show_the_flags_and_what_has_changed_since(start):
    with start("-t", 3, "--policy", "lru", "-o", "no_io_uring").connect() as client:
        client.expect(b"verbosity 1\r\nCache_Memlimit 32\r\n", b"OK\r\nOK\r\n")
        expected = {"num_threads": 3, "policy": "lru", "io_path": "syscalls", "verbosity": 1,
                    "maxbytes": 32 << 20, "tcpport": client.socket.getpeername()[1]}
        assert expected.items() <= client.stats("SETTINGS").items()


def test_slabs_items_and_sizes_add_up(client):
    fill(client, 10, 300, b"a")
    fill(client, 5, 100000, b"b")
    small, large = sorted({(int(line["size"]), line["cls"]) for line in
                           map(fields, listing(client, b"lru_crawler metadump all"))})
    slabs, items = client.stats("slabs"), client.stats("items")
    assert slabs["active_slabs"] == 2
    assert slabs[f"{small[1]}:chunk_size"] == 512 and slabs[f"{small[1]}:used_chunks"] == 10
    assert slabs[f"{small[1]}:mem_stored"] == 10 * small[0]
    assert slabs[f"{small[1]}:mem_allocated"] == 10 * 512
    assert items[f"items:{large[1]}:number"] == 5
    assert client.stats()["bytes"] == 10 * small[0] + 5 * large[0]
    assert client.stats("sizes") == {str(-(-small[0] // 32) * 32): 10, "131072": 5}
    assert len(listing(client, b"lru_crawler metadump 150," + large[1].encode())) == 5


def test_conns_lists_listeners_and_clients(client):
    conns = client.stats("conns")
    addresses = {conns[name.replace("addr", "state")] == "conn_listening": value
                 for name, value in conns.items()
                 if name.endswith(":addr") and value.endswith((
                     f":{client.socket.getsockname()[1]}", f":{client.socket.getpeername()[1]}"))}
    assert addresses == {True: "tcp:%s:%d" % client.socket.getpeername(),
                         False: "tcp:%s:%d" % client.socket.getsockname()}


def test_metadump_lists_each_item_once_and_then_the_next_command_runs(client):
    fill(client, 20000, 1)
    keys = [fields(line)["key"] for line in listing(client, b"lru_crawler metadump all\r\nmn")]
    assert sorted(keys) == sorted(f"key{number}" for number in range(20000))
    assert client.line() == b"MN\r\n"


def test_dumps_show_times_and_keep_keys_as_text(start):
    with start("-o", "debug_clock").connect() as client:
        client.expect(b"ms DQpFTkQNCv8= 1 b T100\r\nv\r\ndebugtime 40\r\n", b"HD\r\nOK\r\n")
        now = client.stats()["time"]
        [item] = map(fields, listing(client, b"lru_crawler metadump all"))
        assert urllib.parse.unquote_to_bytes(item["key"]) == b"\r\nEND\r\n\xff"
        assert int(item["exp"]) == pytest.approx(now + 60, abs=10)
        assert int(item["la"]) == pytest.approx(now - 40, abs=10)
        [line] = listing(client, b"stats cachedump %s 0" % item["cls"].encode())
        assert line.startswith(b"ITEM %0D%0AEND%0D%0A\xff [1 b; ")
        assert client.ask(b"debugtime 61\r\n") == b"OK\r\n"
        assert listing(client, b"lru_crawler metadump all") == []


def test_admin_commands_that_are_forbidden_or_unsupported_say_so(start):
    with start("-X", "-W").connect() as client:
        for command, reply in [
            (b"stats bogus", b"ERROR\r\n"),
            (b"stats detail on", b"CLIENT_ERROR stats detail not allowed\r\n"),
            (b"stats hotkeys", b"CLIENT_ERROR stats hotkeys not allowed\r\n"),
            (b"stats cachedump 1 0", b"CLIENT_ERROR stats cachedump not allowed\r\n"),
            (b"lru_crawler metadump all", b"ERROR metadump not allowed\r\n"),
            (b"lru_crawler mgdump all", b"ERROR key dump not allowed\r\n"),
            (b"watch", b"CLIENT_ERROR watch commands not allowed\r\n"),
            (b"LRU_CRAWLER ENABLE", b"OK\r\n"),
            (b"lru_crawler disable", b"ERROR not supported"),
            (b"lru mode flat", b"ERROR not supported"),
            (b"slabs automove 1", b"OK\r\n"),
            (b"slabs automove 0", b"ERROR not supported"),
            (b"slabs reassign 1 2", b"ERROR not supported"),
            (b"cache_memlimit 1", b"MEMLIMIT_TOO_SMALL"),
            (b"cache_memlimit 4000000000", b"MEMLIMIT_ADJUST_FAILED"),
            (b"cache_memlimit much", b"ERROR\r\n"),
            (b"cache_memlimit 8 noreply\r\nmn", b"MN\r\n"),
            (b"refresh_certs", b"ERROR TLS is not enabled\r\n"),
            (b"shutdown", b"SERVER_ERROR: shutdown not enabled\r\n"),
            (b"debugtime 1", b"ERROR\r\n"),
        ]:
            assert client.ask(command + b"\r\n").startswith(reply), command


def test_shutdown_stops_the_daemon_where_it_is_allowed(start):
    server = start("-A")
    with server.connect() as client:
        assert client.ask(b"shutdown now\r\n") == b"CLIENT_ERROR invalid shutdown mode\r\n"
        assert client.ask(b"shutdown\r\n") == b""
    assert server.process.wait(PATIENCE) == 0


def test_cache_memlimit_raises_the_limit_and_gives_memory_back(start):
    server = start("-m", 8)
    with server.connect() as client:
        assert client.ask(b"cache_memlimit 64\r\n") == b"OK\r\n"
        fill(client, 10000, 4000)
        assert client.stats()["curr_items"] == 10000
        full = server.resident_bytes()
        assert client.ask(b"cache_memlimit 8\r\n") == b"OK\r\n"
        wait_until(lambda: client.stats()["accounted_bytes"] <= 8 << 20, "the cache to shrink")
        wait_until(lambda: SANITIZER or server.resident_bytes() < full - (28 << 20), "the process")
        assert client.stats()["curr_items"] > 1000


def test_a_watcher_sees_fetches_mutations_and_evictions(start):
    server = start("-m", 2)
    with server.connect() as client, server.connect() as watcher, server.connect() as evictions:
        assert watcher.ask(b"watch bogus\r\n").startswith(b"ERROR")
        assert watcher.ask(b"watch fetchers MUTATIONS\r\n") == b"OK\r\n"
        assert evictions.ask(b"watch evictions\r\n") == b"OK\r\n"
        client.store(b"a,b", b"value")
        assert (client.get(b"a,b"), client.get(b"other")) == (b"value", None)
        for expected in [
            {"type": "item_store", "key": "a%2Cb", "status": "stored", "cmd": "set", "size": "5"},
            {"type": "item_get", "key": "a%2Cb", "status": "found", "clsid": "1", "size": "5"},
            {"type": "item_get", "key": "other", "status": "not_found"},
        ]:
            assert expected.items() <= fields(watcher.line()).items()
        fill(client, 2000, 2000)
        line = fields(evictions.line())
        assert line["type"] == "eviction" and re.fullmatch(r"key\d+", line["key"])
        assert client.get(line["key"].encode()) is None
        assert float(line["ts"]) == pytest.approx(time.time(), abs=99)
        assert client.stats()["log_watchers"] == 2
    wait_until(lambda: server.stats()["log_watchers"] == 0, "the watchers to go")


def test_a_slow_watcher_loses_lines_is_told_and_holds_no_one_up(start):
    server = start("-t", 1)
    with server.connect() as client, server.connect() as watcher:
        assert watcher.ask(b"watch\r\n") == b"OK\r\n"
        for _ in range(60):
            client.expect(b"get%s\r\n" % ((b" " + b"k" * 250) * 1000), b"END\r\n")
        shown = skipped = 0
        while shown + skipped < 60000:
            line = watcher.line()
            if line.startswith(b"ts="):
                shown += 1
            else:
                skipped += int(fields(line)["skipped"])
        assert shown + skipped == 60000 and 0 < skipped == client.stats()["log_watcher_skipped"]


def test_memcached_tool_copies_a_warm_memcached_in_and_displays_it(start, memcached):
    old, new = memcached, start()
    with old.connect() as source, new.connect() as target:
        fill(source, 300, 100)
        source.expect(b"set caf\xc3\xa9% 42 5000 4\r\n\0\r\n\xff\r\n", b"STORED\r\n")
        dump = memcached_tool(old, "dump")
        assert dump.count(b"add ") == 301
        target.expect(dump, b"STORED\r\n" * 301)
        target.expect(b"mg caf\xc3\xa9% f v\r\n", b"VA 4 f42\r\n\0\r\n\xff\r\n")
        assert 4900 < int(target.ask(b"mg caf\xc3\xa9% t\r\n")[4:]) <= 5002

    def without_times(text):
        return sorted(re.sub(rb" \d{10} ", b" ", text).split(b"add "))

    assert without_times(memcached_tool(new, "dump")) == without_times(dump)
    assert re.search(rb"128B +\d+s +1 +300 +no +0 +0 +0\n", memcached_tool(new, "display"))
    assert re.search(rb"curr_items +301", memcached_tool(new, "stats"))


@pytest.mark.parametrize("factor", ["2", "1.08"])
def test_memcstat_and_memcdump_work(start, factor):
    server = start("-f", factor)
    sizes = [1, 100, 1000, 3000, 20000, 500000]
    with server.connect() as client:
        for size in sizes:
            client.store(b"key%d" % size, b"v" * size)
    address = f"--servers=127.0.0.1:{server.port}"
    assert sorted(output(tool("memcdump"), address).split()) == sorted(b"key%d" % n for n in sizes)
    for protocol in [], ["--binary"]:
        assert b"curr_items: 6\n" in output(tool("memcstat"), address, *protocol)
        assert b"524288: 1\n" in output(tool("memcstat"), address, "--args=sizes", *protocol)
