"""A disk that fails gives misses, counters and log lines, and never a wrong value."""
import os
import random
import resource

import pytest

import disk
import harness
from disk import MB, fill, held, key_of, value_of

AT_ONCE = "ext_item_age=0,ext_recache_rate=0"


@pytest.fixture(params=["ext_write=back", "no_io_uring"])
def spilled(start, tmp_path, request):
    """A server with 100 values of 5,000 bytes on disk, a connection to it, and its file."""
    server = start("-o", f"ext_path={tmp_path}/tier:8m,{AT_ONCE},{request.param}", "-I", "64k")
    with server.connect() as client:
        fill(client, range(100), 5000)
        disk.wait_until_spilled(client)
        yield server, client, tmp_path / "tier"


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def test_a_changed_byte_costs_one_item(spilled):
    server, client, path = spilled
    content = path.read_bytes()
    for number, offset in ((7, 0), (8, -2), (9, 3000)):
        overwrite(path, content.index(key_of(number)) + offset, b"\xff\xfe")
    assert client.ask(b"append %s 0 0 1\r\nx\r\n" % key_of(7)) == b"NOT_STORED\r\n"
    assert set(range(100)) - set(held(client, range(100), 5000)) == {7, 8, 9}
    stats = client.stats()
    assert (stats["badcrc_from_extstore"], stats["miss_from_extstore"]) == (3, 3)
    assert (stats["get_misses"], stats["curr_items"]) == (3, 97)
    assert f"ext_path {path}: a value is lost at byte" in server.log()
    assert "bad checksum" in server.log()


def test_a_file_that_is_cut_short_gives_misses_and_is_used_again(spilled):
    server, client, path = spilled
    os.truncate(path, 100000)
    found = held(client, range(100), 5000)
    assert 10 < len(found) < 20
    assert client.stats()["extstore_read_errors"] == 100 - len(found)
    assert "the file has been cut short" in server.log()
    fill(client, range(100), 5000, version=1)
    disk.wait_until_spilled(client)
    assert len(held(client, range(100), 5000, version=1)) == 100


def test_an_older_record_in_the_same_place_is_no_hit(start, tmp_path):
    """As if the drive had lost a write that it acknowledged."""
    path = tmp_path / "tier"
    with start("-o", f"ext_path={path}:4m,ext_write=through", "-I", "64k").connect() as client:
        client.store(key_of(0), value_of(0, 60000))
        old = path.read_bytes()[:70000]
        for version in range(1, 200):
            client.store(key_of(0), value_of(0, 60000, version))
            if value_of(0, 60000, version) in path.read_bytes()[:70000]:
                break
        else:
            pytest.fail("the first segment is never used again")
        overwrite(path, 0, old)
        client.expect(b"extstore item_age 0\r\n", b"OK\r\n")
        disk.wait_until_spilled(client)
        assert client.get(key_of(0)) is None


def test_the_cleaner_saves_what_lies_behind_a_damaged_header(spilled):
    _, client, path = spilled
    content = path.read_bytes()
    first = min(range(100), key=lambda number: content.index(key_of(number)))
    overwrite(path, content.index(key_of(first)) - 4, b"\xff" * 4)
    kept = {first, *range(0, 100, 10)}
    for number in set(range(100)) - kept:
        client.expect(b"md %s\r\n" % key_of(number), b"HD\r\n")
    fill(client, range(100, 1600), 5000)
    harness.wait_until(lambda: client.stats()["extstore_compact_lost"], "the cleaner")
    assert set(held(client, range(100), 5000)) == kept - {first}


def test_a_full_file_system_leaves_a_smaller_tier(start, tmp_path):
    server = start("-m", 4, "-I", "64k", "-o", f"ext_path={tmp_path}/tier:32m,ext_recache_rate=0")
    with server.connect() as client:
        client.stats()
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (8 * MB, 8 * MB))
        fill(client, range(8000), 4000)
        assert len(held(client, range(8000), 4000)) > 1800
        assert held(client, range(6500, 8000), 4000) == list(range(6500, 8000))
        assert client.stats()["extstore_write_errors"] > 0
    assert "cannot write at byte" in server.log()


@pytest.mark.parametrize("mode", ["back", "through"])
def test_random_faults_never_give_a_wrong_value(start, tmp_path, mode):
    server = start("-m", 4, "-I", "64k", "-o",
                   f"ext_path={tmp_path}/tier:16m,debug_disk_faults=50,ext_write={mode}")
    with server.connect() as client:
        for version in range(2):
            numbers = random.sample(range(1500), 1500)
            fill(client, numbers, 4000, version)
            assert len(held(client, numbers, 4000, version)) > 700
        assert client.stats()["miss_from_extstore"] > 0


def test_clients_may_leave_while_their_reads_are_under_way(start, tmp_path):
    server = start("-o", f"ext_path={tmp_path}/tier:16m,{AT_ONCE},debug_disk_delay=2000")
    with server.connect() as client:
        fill(client, range(100), 50000)
        disk.wait_until_spilled(client)
        idle = client.stats()["extstore_buffer_bytes"]
        for _ in range(10):
            with server.connect() as other:
                other.send(b"get %s\r\n" % b" ".join(map(key_of, range(100))))
        harness.wait_until(lambda: client.stats()["curr_connections"] == 1, "them to be closed")
        harness.wait_until(lambda: client.stats()["extstore_buffer_bytes"] == idle, "the buffers")
        client.send(b"get %s\r\n" % b" ".join(map(key_of, range(100))))
        server.stop()
