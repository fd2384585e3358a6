"""The disk tier, as its users see it. test_disk_faults.py has what goes wrong."""
import concurrent.futures
import random
import re
import stat
import struct
import subprocess
import threading
import urllib.request

import pytest

import disk
import harness
import packets
from disk import MB, fill, held, key_of, value_of
from sockets import advance, await_stats, crowd, narrow_client

AT_ONCE = "ext_item_age=0,ext_recache_rate=0"


@pytest.fixture
def tier(start, tmp_path):
    """tier(size, options, *flags) gives a server with a disk tier, and a connection to it."""
    def start_tier(size, options, *flags):
        server = start("-t", 2, "-o", f"ext_path={tmp_path}/tier:{size},{options}", *flags)
        return server, server.connect()
    return start_tier


def refusal(*flags):
    result = subprocess.run([harness.NBQCACHED, *harness.AS_USER, "-p", "-1", *map(str, flags)],
                            capture_output=True, text=True, timeout=harness.PATIENCE)
    assert result.returncode
    return result.stderr


@pytest.mark.parametrize("flags, ignored", [
    (["-m 8192", "--extended=modern,track_sizes,ext_path={}/file:9G,ext_wbuf_size=16",
      "-I 5m", "-c 16384"], "ext_wbuf_size"),
    (["-m", 6000, "-I", "2m", "-o",
      "ext_path={}/file:500G,ext_wbuf_size=32,ext_threads=10,ext_max_sleep=10000,"
      "slab_automove_freeratio=0.10,ext_recache_rate=0"],
     "ext_wbuf_size, ext_max_sleep, slab_automove_freeratio"),
    (["-o", "ext_path={0}/file:64m,ext_path={0}/other:1g:compact,ext_low_ttl=60"],
     "ext_path's :compact"),
])
def test_takes_the_command_lines_of_extstore(start, tmp_path, flags, ignored):
    server = start(*(str(flag).format(tmp_path) for flag in flags))
    limit = server.stats()["extstore_limit_maxbytes"]
    assert limit == sum(file.stat().st_size for file in tmp_path.iterdir())
    assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == 0o600
    assert f"only tunes memcached's internals: {ignored}\n" in server.log()


@pytest.mark.parametrize("options, message", [
    ("ext_path={}/file", "give a file and its size with a unit"),
    ("ext_path={}/file:100", "give a file and its size with a unit"),
    ("ext_path={}/file:1m", "at least 4m"),
    ("ext_path={}/file:33t", "32t in all"),
    ("ext_path={0}/file:8m,ext_path={0}/file:8m", "named twice"),
    ("ext_path={}/no/file:8m", "/no/file: No such file or directory"),
    ("ext_path={}:8m", "it is not a regular file"),
    ("ext_path={}/file:8m,ext_write=around", "choose back or through"),
])
def test_refuses_bad_options(tmp_path, options, message):
    assert message in refusal("-o", options.format(tmp_path))


def test_two_daemons_cannot_share_a_file(tier, tmp_path):
    _, client = tier("8m", AT_ONCE)
    fill(client, range(10), 1000)
    disk.wait_until_spilled(client)
    assert "another process is using it" in refusal("-o", f"ext_path={tmp_path}/tier:4m")
    assert len(held(client, range(10), 1000)) == 10


@pytest.mark.parametrize("options, length, count", [
    ("ext_write=back", 9000, 4000), ("ext_write=back,no_io_uring", 1500, 12000),
    ("ext_write=back", 250000, 150), ("ext_write=through", 3000, 6000)])
def test_a_burst_that_fits_is_all_there(tier, options, length, count):
    _, client = tier("64m", options, "-m", 8)
    fill(client, range(count), length)
    assert len(held(client, range(count), length)) == count
    stats = client.stats()
    assert (stats["evictions"], stats["extstore_objects_evicted"]) == (0, 0)
    assert stats["get_extstore"] == stats["extstore_objects_read"] > count / 2
    assert stats["accounted_bytes"] < 9 * MB


def run_load(server, *flags):
    """Any refusal fails the test."""
    load = subprocess.run(
        [harness.BUILD / "nbq-load", "--server", f"127.0.0.1:{server.port}", *flags,
         "--popularity=uniform", f"--timeout={harness.PATIENCE}s"], capture_output=True, text=True)
    assert load.returncode == 0, load.stderr


def assert_none_lost(client, count):
    """`curr_items` adds up the classes in turn, so it can miss an item that is becoming a stub."""
    harness.wait_until(lambda: client.stats()["curr_items"] == count, f"{count} items")
    stats = client.stats()
    assert (stats["evictions"], stats["extstore_objects_evicted"]) == (0, 0)


def test_a_crowd_with_large_values_loses_none(tier):
    """Uploads and read buffers take the memory of values for a while, but not that of keys."""
    server, client = tier("512m", "ext_write=back", "-m", 32)
    run_load(server, "--keys=300", "--value-size=uniform:100000,600000", "--preload",
             "--connections=150", "--requests=600")
    assert client.stats()["get_misses"] == 0
    assert_none_lost(client, 300)


def test_uploads_wait_for_the_cleaner_and_are_not_refused(tier):
    server, client = tier("32m", "debug_disk_delay=3000", "-m", 16)
    run_load(server, "--keys=60", "--value-size=uniform:100000,500000", "--preload",
             "--mix=set=100", "--connections=100", "--requests=500")
    assert client.stats()["extstore_page_reclaims"] > 0
    assert_none_lost(client, 60)


def test_uploads_are_not_refused_when_keys_fill_most_of_the_memory(tier):
    server, client = tier("128m", "ext_item_size=50", "-m", 8, "-I", "256k")
    fill(client, range(80000), 100)
    with crowd(server.connect, 60) as clients:
        for number, each in enumerate(clients):
            each.send(b"set large%d 0 0 100000\r\n%s" % (number, value_of(number, 100000)))
        for each in clients:
            each.send(b"\r\n")
        assert [each.line() for each in clients] == [b"STORED\r\n"] * 60
    assert_none_lost(client, 80060)


def test_slow_readers_of_large_values_hold_bounded_memory(tier):
    server, client = tier("128m", AT_ONCE, "-m", 16)
    count, length = 100, 1_000_000
    fill(client, [0], length)
    fill(client, [1], 5000)
    disk.wait_until_spilled(client)
    idle = client.stats()["extstore_buffer_bytes"]
    with crowd(lambda: narrow_client(server), count) as readers:
        for reader in readers:
            reader.send(b"get %s\r\n" % key_of(0))
        harness.wait_until(lambda: client.stats()["pending_output_bytes"] > 35 * MB, "the replies")
        for _ in range(count):
            assert held(client, [1], 5000) == [1]
        stats = client.stats()
        assert stats["pending_output_bytes"] < 42 * MB
        assert stats["extstore_buffer_bytes"] > 3 * MB
        reply = b"VALUE %s 0 %d\r\n%s\r\nEND\r\n" % (key_of(0), length, value_of(0, length))
        with concurrent.futures.ThreadPoolExecutor(count) as pool:
            assert all(pool.map(lambda reader: reader.reader.read(len(reply)) == reply, readers))
    harness.wait_until(lambda: client.stats()["extstore_buffer_bytes"] == idle, "the buffers")


def test_overwrites_lose_nothing_and_are_copied_little(tier):
    _, client = tier("32m", "ext_recache_rate=0", "-m", 4, "-I", "64k")
    count, choose = 4000, random.Random(1)
    fill(client, range(count), 4000)
    fill(client, (choose.randrange(count) for _ in range(5 * count)), 4000)
    assert len(held(client, range(count), 4000)) == count
    stats = client.stats()
    assert stats["extstore_compact_rescues"] > 0
    assert stats["extstore_bytes_written"] < 1.4 * 6 * count * 4000


def test_a_full_disk_drops_its_coldest_items(tier):
    _, client = tier("16m", "ext_recache_rate=0,debug_clock", "-m", 4, "-I", "64k")
    hot = range(0, 1000, 20)
    fill(client, range(1000), 4000)
    for first in range(1000, 10000, 1000):
        advance(client, 1)  # within one tick, a hit cannot be told from the write before it
        assert held(client, hot, 4000) == list(hot)
        fill(client, range(first, first + 1000), 4000)
    harness.wait_until(lambda: client.stats()["extstore_pages_free"] >= 3, "the cleaner to rest")
    evicted = client.stats()["extstore_objects_evicted"]
    found = held(client, range(10000), 4000)
    assert set(found) >= {*hot, *range(6700, 10000)}
    # Memory does not give items up in exactly the order of their age.
    assert len(set(found) & set(range(1000, 5000))) < 400
    # The buffers of those reads can push more values out, and so set the cleaner going again.
    assert evicted <= 10000 - len(found) <= client.stats()["extstore_objects_evicted"]


def test_stubs_outlast_values_and_small_items_stay(tier):
    _, client = tier("64m", "ext_recache_rate=0", "-m", 8)
    fill(client, range(100000, 100100), 20)
    for first in range(0, 40000, 4000):
        fill(client, range(first, first + 4000), 600 + first // 40)
        assert len(held(client, range(100000, 100100), 20)) == 100
    assert_none_lost(client, 40100)


def test_keys_that_overflow_memory_are_evicted(tier):
    _, client = tier("64m", "ext_item_size=50", "-m", 4, "-I", "64k")
    fill(client, range(100000), 100)
    assert len(held(client, range(99900, 100000), 100)) == 100
    stats = client.stats()
    assert stats["evictions"] > 0 and stats["curr_items"] > 35000
    assert stats["accounted_bytes"] < 4.5 * MB


NUMBER = b"41" + b" " * 700
TEXT = b"t" * 700
LARGE = value_of(1, 40000)


def binary(opcode, value=b"", extras=b""):
    return packets.request(opcode, b"@", value, extras)


# The old value, a request for the key @, and the reads that it costs. The item's CAS number is 77.
COMMANDS = [
    *((value, request, 1) for value in (TEXT, LARGE) for request in (
        b"get @", b"gets no @ no", b"gat 1000 @", b"gats 0 @", b"mg @ v f s k t c h",
        b"mg @ v T1000", b"mg @ v u R100 N100", b"append @ 0 0 2\r\nab",
        b"prepend @ 0 0 30000\r\n" + b"p" * 30000, b"ms @ 2 MA E5 c\r\nab",
        b"ms @ 2 MP N100\r\nab", b"ms @ 2 MA C76\r\nab", b"incr @ 1", b"md @ I E5\r\nmg @ v c",
        binary(packets.GETK), binary(packets.GAT, extras=struct.pack(">I", 1000)),
        binary(packets.APPEND, b"ab"), binary(packets.PREPENDQ, b"ab"))),
    *((NUMBER, request, 1) for request in (
        b"incr @ 1", b"decr @ 50 noreply", b"ma @ v D9 T1000", b"ma @ MD v C76",
        binary(packets.INCR, extras=struct.pack(">QQI", 2, 0, 0)))),
    *((TEXT, request, 0) for request in (
        b"get no", b"touch @ 1000", b"mg @ s f c t", b"mg @ T1000 s", b"delete @", b"md @ C76",
        b"md @ I T1000", b"md @ x", b"set @ 1 0 1\r\nx", b"add @ 0 0 1\r\nx",
        b"replace @ 0 0 1\r\nx", b"cas @ 0 0 1 77\r\nx", b"cas @ 0 0 1 76\r\nx",
        b"ms @ 1 I C5\r\nx", binary(packets.DELETE), packets.store(b"@", b"x"),
        binary(packets.TOUCH, extras=struct.pack(">I", 1000)))),
]


def reply_to(server, request, key):
    with server.connect() as client:
        if request[0] != 0x80:
            client.send(request.replace(b"@", key) + b"\r\nmn\r\n")
            return client.lines_until(b"MN\r\n")
        client.send(request.replace(b"@", key) + packets.request(packets.NOOP))
        replies = []
        while (reply := packets.receive(client)).opcode != packets.NOOP:
            replies.append(reply._replace(cas=reply.cas == 77))
        return replies


@pytest.mark.parametrize("options", ["ext_write=back", "ext_write=through,no_io_uring"])
def test_every_command_does_on_disk_what_it_does_in_memory(start, tier, options):
    plain = start()
    server, client = tier("16m", f"{AT_ONCE},{options}")
    keys = [bytes([0xa1 + number]) for number in range(len(COMMANDS))]
    for key, (value, _, _) in zip(keys, COMMANDS):
        for each in (plain, server):
            with each.connect() as writer:
                writer.expect(b"ms %s %d F9 E77\r\n%s\r\n" % (key, len(value), value), b"HD\r\n")
    disk.wait_until_spilled(client)
    for key, (_, request, reads) in zip(keys, COMMANDS):
        before = client.stats()["extstore_objects_read"]
        assert reply_to(server, request, key) == reply_to(plain, request, key), request[:40]
        assert client.stats()["extstore_objects_read"] - before == reads, request[:40]
    for key in keys:
        ours, theirs = (reply_to(each, b"mg @ v f s t", key) for each in (server, plain))
        assert ours[1:] == theirs[1:]
        assert re.sub(rb" t\d+", b"", ours[0]) == re.sub(rb" t\d+", b"", theirs[0])
    disk.wait_until_spilled(client)  # `curr_items` can miss an item that is becoming a stub
    ours, theirs = client.stats(), plain.stats()
    for name in theirs:
        if re.match(r"cmd_|(get|touch|delete|incr|decr|cas)_(hits|misses|badval)|.*_items$", name):
            assert ours[name] == theirs[name], name


def test_a_pipeline_keeps_its_order(tier):
    _, client = tier("16m", AT_ONCE)
    fill(client, range(300), 1000)
    disk.wait_until_spilled(client)
    requests, replies = b"", b""
    for number in range(300):
        key, value = key_of(number), value_of(number, 1000)
        requests += b"mg %s v\r\nappend %s 0 0 1\r\n!\r\nmg %s v\r\nmd %s\r\nmg %s v\r\n" \
            % ((key,) * 5)
        replies += b"VA 1000\r\n%s\r\nSTORED\r\nVA 1001\r\n%s!\r\nHD\r\nEN\r\n" % (value, value)
    client.expect(requests, replies)


def test_concurrent_increments_are_all_counted(tier):
    server, client = tier("16m", AT_ONCE)
    for number in range(50):
        client.store(key_of(number), b"0" + b" " * 1000)
    disk.wait_until_spilled(client)
    others = [server.connect() for _ in range(8)]
    for other in others:
        other.send(b"".join(b"incr %s 1\r\n" % key_of(number) for number in range(50)))
    for _ in range(50):
        assert sorted(int(other.line()) for other in others) == list(range(1, 9))


def test_the_reads_of_a_multiget_go_out_together_and_hold_up_no_one(tier):
    server, client = tier("16m", f"{AT_ONCE},debug_disk_delay=100000,ext_threads=1", "-t", 1)
    fill(client, range(200), 600)
    client.store(b"small", b"value")
    disk.wait_until_spilled(client)
    with server.connect() as reader:
        reader.send(b"get %s\r\n" % b" ".join(map(key_of, range(200))))
        harness.wait_until(lambda: client.stats()["extstore_io_queue"] > 100, "the reads")
        assert client.get(b"small") == b"value"
        assert client.stats()["get_extstore"] == 0
    server.process.kill()
    server.process.wait()


def test_only_writers_wait_for_a_slow_disk(tier):
    server, client = tier("64m", "debug_disk_delay=20000", "-m", 8, "-t", 1)
    count = 900
    with server.connect() as writer:
        thread = threading.Thread(target=fill, args=(writer, range(count), 9000))
        thread.start()
        harness.wait_until(lambda: client.stats()["extstore_writer_waits"], "the writer to wait")
        client.store(b"small", b"value")
        assert client.get(b"small") == b"value"
        assert client.stats()["accounted_bytes"] < 8.5 * MB
        thread.join()
    assert_none_lost(client, count + 1)


def test_write_through_acknowledges_what_is_written(tier, tmp_path):
    _, client = tier("16m", "ext_write=through,debug_disk_delay=20000", "-m", 4, "-I", "64k")
    client.store(b"first", value_of(0, 1000))
    assert value_of(0, 1000) in (tmp_path / "tier").read_bytes()
    client.expect(b"append first 0 0 3\r\nend\r\nget no\r\n", b"STORED\r\nEND\r\n")
    assert value_of(0, 1000) + b"end" in (tmp_path / "tier").read_bytes()
    assert client.get(b"first") == value_of(0, 1000) + b"end"
    assert client.stats()["extstore_objects_read"] == 0
    client.expect(b"extstore item_age 0\r\n", b"OK\r\n")
    disk.wait_until_spilled(client)
    assert client.get(b"first") == value_of(0, 1000) + b"end"
    stats = client.stats()
    assert (stats["extstore_objects_read"], stats["extstore_objects_written"]) == (1, 2)


@pytest.mark.parametrize("length", [2000, 50000])
def test_an_item_that_is_read_often_comes_back(tier, length):
    _, client = tier("16m", "ext_item_age=100,debug_clock")
    fill(client, range(3), length)
    assert client.stats()["extstore_objects_written"] == 0
    client.expect(b"debugtime 101\r\n", b"OK\r\n")
    disk.wait_until_spilled(client)
    for _ in range(10):
        assert held(client, [0], length) == [0]
    stats = client.stats()
    assert (stats["get_extstore"], stats["recache_from_extstore"]) == (3, 1)
    client.expect(b"debugtime 101\r\n", b"OK\r\n")
    disk.wait_until_spilled(client)
    assert client.stats()["extstore_objects_written"] == 3
    assert held(client, range(3), length) == [0, 1, 2]


def test_expiry_and_flush_free_the_disk(tier):
    _, client = tier("16m", f"{AT_ONCE},ext_low_ttl=1000,debug_clock")
    fill(client, range(100), 5000, ttl=100)
    fill(client, range(100, 150), 5000)
    disk.wait_until_spilled(client)
    segments = client.stats("extstore")
    by_bucket = [sum(segments[name.replace("bucket", "bytes")] for name in segments
                     if name.endswith(":bucket") and segments[name] == bucket) for bucket in (0, 1)]
    assert by_bucket == [50 * 5040, 100 * 5040]
    client.expect(b"debugtime 200\r\n", b"OK\r\n")
    harness.wait_until(lambda: client.stats()["extstore_objects_used"] == 50, "the crawler")
    client.expect(b"flush_all\r\n", b"OK\r\n")
    assert held(client, range(150), 5000) == []
    await_stats(client, extstore_bytes_used=0, extstore_objects_read=0)


def test_over_the_daily_budget_only_hit_items_are_written(tier):
    _, client = tier("64m", "ext_write_budget=2m,ext_recache_rate=0,debug_clock", "-m", 4)
    fill(client, range(3000), 4000)
    assert client.stats()["extstore_bytes_written"] < 2.1 * MB
    fill(client, range(3000, 3020), 4000)
    assert len(held(client, range(3000, 3020), 4000)) == 20
    fill(client, range(3020, 9000), 4000)
    assert held(client, range(3000, 4000), 4000) == list(range(3000, 3020))
    assert client.stats()["extstore_not_admitted"] > 5000
    client.expect(b"debugtime 90000\r\n", b"OK\r\n")
    harness.wait_until(lambda: client.stats()["extstore_day_bytes"] < MB, "the next day")
    written = client.stats()["extstore_objects_written"]
    fill(client, range(9000, 10000), 4000)
    assert client.stats()["extstore_objects_written"] > written + 400


def test_the_command_extstore(tier, client):
    assert client.ask(b"extstore item_size 1\r\n").startswith(b"ERROR there is no disk tier")
    server, client = tier("16m", "ext_item_size=2000,ext_item_age=0")
    fill(client, range(10), 1000)
    fill(client, range(10, 15), 3000)
    harness.wait_until(lambda: client.stats()["extstore_objects_used"] == 5, "the large ones")
    client.expect(b"extstore item_size 900\r\nextstore low_ttl 7 noreply\r\nextstore max_frag 0.5"
                  b"\r\nextstore item_size x\r\nextstore no 1\r\nextstore\r\n",
                  b"OK\r\nOK\r\nERROR\r\nERROR\r\nERROR\r\n")
    harness.wait_until(lambda: client.stats()["extstore_objects_used"] == 15, "the others")
    settings = client.stats("settings")
    assert (settings["ext_item_size"], settings["ext_low_ttl"]) == (900, 7)
    assert "internals: extstore max_frag" in server.log()


def test_statistics_have_the_names_of_extstore(start, tier, tmp_path):
    peer = start("-o", f"ext_path={tmp_path}/peer:256m", program=harness.memcached_program())
    port = harness.free_port()
    server, client = tier("16m", AT_ONCE, "--metrics", f"127.0.0.1:{port}")
    for group in ("", "settings"):
        theirs = {name for name in peer.stats(group) if re.match("ext|.*_extstore", name)}
        assert theirs and theirs <= set(client.stats(group))
    fill(client, range(3), 1000)
    disk.wait_until_spilled(client)
    page = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert "\nmemcached_extstore_objects_used 3\n" in page
    assert len(re.findall(r"^memcached_extstore_", page, re.M)) == 19
    assert not [name for name in start().stats() if "extstore" in name]
