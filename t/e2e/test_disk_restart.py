"""The disk tier through a restart with -e."""
import gzip
import pathlib

import pytest

import disk
from disk import MB, fill, held, key_of

RELEASES = pathlib.Path(__file__).parent / "releases"


@pytest.fixture
def restart(start, tmp_path):
    """restart(*flags) stops the last server, and gives a new one and a connection to it."""
    servers = []

    def start_next(*flags, size="32m"):
        if servers:
            servers[-1].stop()
        servers.append(start("-m", 6, "-I", "64k", "-e", tmp_path / "memory", "-o",
                             f"ext_path={tmp_path}/tier:{size},ext_recache_rate=0", *flags))
        return servers[-1], servers[-1].connect()
    return start_next


def test_values_stay_where_they_are(restart, tmp_path):
    _, client = restart()
    client.expect(b"ms kept 600 F7 T1000 E99\r\n%s\r\n" % (b"k" * 600), b"HD\r\n")
    fill(client, range(5000), 4000)
    client.expect(b"md %s\r\n" % key_of(0), b"HD\r\n")
    client.close()
    _, client = restart("--policy", "lru", "-I", "32k")
    stats = client.stats()
    assert stats["restart_dropped_items"] == 0 and stats["extstore_day_bytes"] > 12 * MB
    assert stats["extstore_bytes_written"] < 2 * MB
    assert held(client, range(5000), 4000) == list(range(1, 5000))
    client.expect(b"mg kept f c v\r\n", b"VA 600 f7 c99\r\n%s\r\n" % (b"k" * 600))
    # The segments from before are cleaned like any others.
    fill(client, range(0, 5000, 2), 8000, 1)
    assert len(held(client, range(1, 5000, 2), 4000)) == 2500
    assert client.stats()["extstore_compact_rescues"] > 0


def test_with_less_memory_the_values_go_to_disk(restart):
    server, client = restart("-m", 24)
    fill(client, range(3000), 5000)
    assert client.stats()["extstore_objects_written"] == 0
    client.close()
    _, client = restart()
    assert len(held(client, range(3000), 5000)) == 3000


def test_restarts_do_not_use_up_segments(restart):
    for number in range(3):
        _, client = restart("-o", "ext_write=through,ext_item_age=0")
        fill(client, [number], 1000)
        disk.wait_until_spilled(client)
        assert held(client, range(3), 1000) == list(range(number + 1))
        assert client.stats()["extstore_pages_used"] == 1
        client.close()


@pytest.mark.parametrize("event", ["crash", "used in between", "resized", "deleted"])
def test_a_tier_that_cannot_be_trusted_starts_empty(restart, start, tmp_path, event):
    server, client = restart("-o", "ext_item_age=0")
    fill(client, range(100), 4000)
    client.store(b"small", b"value")
    disk.wait_until_spilled(client)
    client.close()
    server.stop()
    if event == "crash":
        server, client = restart()
        assert client.stats()["curr_items"] == 101
        server.process.kill()
        server.process.wait()
    elif event == "used in between":
        other = start("-I", "64k", "-o", f"ext_path={tmp_path}/tier:32m")
        other.stats()
        other.stop()
    elif event == "deleted":
        (tmp_path / "tier").unlink()
    server, client = restart(size="16m" if event == "resized" else "32m")
    assert client.stats()["curr_items"] == (event != "crash")
    assert held(client, range(100), 4000) == []
    assert event == "crash" or "dropped 100 items" in server.log()


def test_reads_version_1_of_the_format(restart, tmp_path):
    """The sample was made with -I 64k and a file of 4m, from the keys 0 to 59 with 9,000 bytes
    each, of which 0 to 9 were then deleted."""
    for name in ("tier", "memory"):
        sample = RELEASES / f"disk-1-{name}.gz"
        (tmp_path / name).write_bytes(gzip.decompress(sample.read_bytes()))
    _, client = restart(size="4m")
    assert held(client, range(60), 9000) == list(range(10, 60))
    assert client.stats()["get_extstore"] == 50
