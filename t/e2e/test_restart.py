"""-e: what a stop and a start keep, and what they do with every kind of file."""
import gzip
import os
import pathlib
import pwd
import resource
import signal
import socket
import subprocess
import tempfile
import time

import pytest
from harness import AS_USER, NBQCACHED, PATIENCE, ROOT, Client, free_port, wait_until

BLOCK = 32 << 10
VERSION_1 = ROOT / "t/e2e/releases/restart-1.gz"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "cache"


def value_of(number, size):
    return (b"%d," % number * size)[:size]


def fill(server, numbers, size):
    with server.connect() as client:
        client.send(b"".join(b"set k%d 0 0 %d noreply\r\n%s\r\n" % (n, size, value_of(n, size))
                             for n in numbers))
        client.expect(b"mn\r\n", b"MN\r\n")


def held(server, numbers, size):
    """Those of the keys that are there. Each must have its value."""
    found = set()
    with server.connect() as client:
        for first in range(0, len(numbers), 500):
            client.send(b"get %s\r\n" % b" ".join(b"k%d" % n for n in numbers[first:first + 500]))
            while (header := client.line()) != b"END\r\n":
                number = int(header.split()[1][1:])
                assert client.reader.read(size + 2) == value_of(number, size) + b"\r\n"
                found.add(number)
    return found


def save(start, file, count=1000, size=200):
    server = start("-e", file)
    fill(server, range(count), size)
    server.stop()


def refusal(*flags):
    result = subprocess.run([NBQCACHED, *AS_USER, "-p", str(free_port()), *map(str, flags)],
                            capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 1
    return result.stderr


def meta(client, key, flags):
    return {word[:1].decode(): word[1:].decode()
            for word in client.ask(b"mg %s %s\r\n" % (key, flags)).split()[1:]}


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, "shutdown"])
def test_every_way_to_stop_saves(start, file, how):
    server = start("-A", "--memory-file", file)
    with server.connect() as client:
        client.store(b"key", b"value")
        if how == "shutdown":
            client.send(b"shutdown\r\n")
        else:
            server.process.send_signal(how)
        assert server.process.wait(PATIENCE) == 0
    assert "saved 1 items" in server.log() and file.stat().st_mode & 0o777 == 0o600
    with start("-e", file).connect() as client:
        assert client.get(b"key") == b"value"
        assert client.stats()["restart_loaded_items"] == 1
        assert client.stats("settings")["memory_file"] == str(file)
    assert file.stat().st_size == 0


@pytest.mark.parametrize("flags", [
    [], ["-m", "300", "-f", "1.08", "-t", "3", "--policy", "lfu", "-I", "2m"],
    ["-M", "-m", "16", "-t", "1", "--policy", "nbq-adaptive"]], ids=["same", "larger", "smaller"])
def test_an_item_keeps_all_that_a_client_can_see(start, file, flags):
    sizes = [0, 1, 100, 3900, 4070, 4096, 4097, 5000, 33000, 300000, 1 << 20]
    keys = [b"%d" % size + b"k" * (size % 244) for size in sizes] + [b"chosen", b"stale", b"won"]
    server = start("-e", file)
    with server.connect() as client:
        client.expect(b"set flushed 0 0 1\r\nx\r\nflush_all\r\n", b"STORED\r\nOK\r\n")
        for key, size in zip(keys, sizes):
            client.expect(b"ms %s %d F%d\r\n%s\r\n" % (key, size, size * 4000, value_of(7, size)),
                          b"HD\r\n")
        client.expect(b"ms chosen 1 E18446744073709551615\r\nx\r\nms stale 1\r\nx\r\nmd stale I\r\n"
                      b"ms won 1\r\nx\r\nmd won I\r\nms gone 1\r\nx\r\nmd gone\r\n"
                      b"ms timed 1 T1000\r\nx\r\nms unread 1\r\nx\r\n", b"HD\r\n" * 9)
        assert "W" in meta(client, b"won", b"")
        before = {key: meta(client, key, b"c f s t") for key in keys if key != b"stale"}
        newest = int(meta(client, b"timed", b"c")["c"])
    server.stop()

    with start("-e", file, *flags).connect() as client:
        assert client.stats()["curr_items"] == len(keys) + 2
        assert [meta(client, key, b"h")["h"] for key in (b"unread", b"timed")] == ["0", "1"]
        assert {key: meta(client, key, b"c f s t") for key in before} == before
        assert set(meta(client, b"stale", b"")) == {"W", "X"} and "Z" in before[b"won"]
        assert 1000 - 2 * PATIENCE < int(meta(client, b"timed", b"t")["t"]) <= 1000
        for key, size in zip(keys, sizes):
            assert client.get(key) == value_of(7, size)
        assert client.get(b"gone") is None and client.get(b"flushed") is None
        client.store(b"new", b"x")
        old = [int(item["c"]) for key, item in before.items() if key != b"chosen"]
        assert int(meta(client, b"new", b"c")["c"]) > max(newest, *old)


def test_a_waiting_flush_still_comes(start, file):
    server = start("-e", file)
    with server.connect() as client:
        client.expect(b"set key 0 0 1\r\nx\r\nflush_all 500\r\n", b"STORED\r\nOK\r\n")
    server.stop()
    with start("-e", file, "-o", "debug_clock").connect() as client:
        assert client.get(b"key") == b"x"
        client.expect(b"debugtime 500\r\n", b"OK\r\n")
        assert client.get(b"key") is None


def test_the_hottest_stay_if_less_fits_and_the_log_says_why(start, file):
    server, hot = start("-e", file), range(0, 20000, 10)
    fill(server, range(20000), 900)
    fill(server, [20000], 700000)
    assert len(held(server, hot, 900)) == len(hot) and held(server, [20000], 700000)
    server.stop()
    server = start("-e", file, "-m", "8", "-I", "512k")
    stats = server.stats()
    assert held(server, hot, 900) == set(hot)
    assert 5000 < stats["restart_loaded_items"] == 20001 - stats["restart_dropped_items"] < 8192
    coldest = stats["restart_dropped_items"] - 1
    assert f"dropped {coldest} items: they are the coldest" in server.log()
    assert "dropped 1 items: they are larger than -I" in server.log()


def test_replies_that_are_due_are_sent(start, file):
    server, value = start("-e", file), value_of(1, 1000000)
    with server.connect() as client, server.connect() as idle:
        idle.expect(b"mn\r\n", b"MN\r\n")
        client.store(b"big", value)
        reply = b"VALUE big 0 1000000\r\n%s\r\n" % value
        client.expect(b"get" + b" big" * 20 + b"\r\nset last 0 0 1\r\nx\r\n", reply[:10])
        server.process.terminate()
        assert idle.line() == b""
        assert client.reader.read() == (reply * 20)[10:] + b"END\r\nSTORED\r\n"
        assert server.process.wait(PATIENCE) == 0
    with start("-e", file).connect() as client:
        assert client.get(b"last") == b"x"


def test_nothing_comes_back_after_a_crash(start, file):
    save(start, file)
    server = start("-e", file)
    with server.connect() as client:
        client.expect(b"delete k1\r\n", b"DELETED\r\n")
    server.process.kill()
    server.process.wait()
    assert start("-e", file).stats()["curr_items"] == 0


@pytest.mark.parametrize("damage, least, line", [
    (lambda data: bytes(BLOCK) + data[BLOCK:], 1000, "1 of its 9 blocks are damaged"),
    (lambda data: data[:3 * BLOCK + 999] + b"?" + data[3 * BLOCK + 1000:], 850, "1 of its 9"),
    (lambda data: data[:5 * BLOCK + 100], 560, "is cut off"),
    (lambda data: data[:5], 0, "1 of its 1 blocks are damaged"),
], ids=["first-block", "one-byte", "cut-off", "stump"])
def test_damage_costs_only_the_bad_blocks(start, file, damage, least, line):
    save(start, file)
    file.write_bytes(damage(file.read_bytes()))
    server = start("-e", file)
    assert least <= len(held(server, range(1000), 200)) <= least + 20
    assert line in server.log()


@pytest.mark.parametrize("content, cause", [
    (b"my thesis\n", "is not a restart file"), (bytes(3 * BLOCK), "is not a restart file"),
    (b"\x89NBQRST\n\2\0\0\0\xfd\xff\xff\xff and so on", "has version 2"),
], ids=["text", "zeros", "later"])
def test_a_file_that_is_not_ours_to_use_is_left_alone(file, content, cause):
    file.write_bytes(content)
    file.chmod(0o644)
    assert cause in refusal("-e", file) and cause in refusal("-e", file, "--check-config")
    assert file.read_bytes() == content and file.stat().st_mode & 0o777 == 0o644


def test_a_path_that_cannot_be_used_stops_the_start(tmp_path):
    for flags in [], ["--check-config"]:
        assert "not a regular file" in refusal("-e", tmp_path, *flags)
        assert "No such file" in refusal("-e", tmp_path / "missing/cache", *flags)


@pytest.mark.parametrize("memcached", [False, True], ids=["empty", "memcached"])
def test_an_empty_file_and_memcacheds_count_as_none(start, file, memcached):
    file.write_bytes(b"slab memory" * 9999 * memcached)
    file.chmod(0o644)
    if memcached:
        file.with_suffix(".meta").write_text("Tmain\nKmaxbytes 67108864\n")
    save(start, file)
    assert file.stat().st_mode & 0o777 == 0o600 and not file.with_suffix(".meta").exists()
    assert start("-e", file).stats()["curr_items"] == 1000


def test_memcacheds_meta_file_goes_if_it_lies_beside_a_link(start, file, tmp_path):
    (tmp_path / "target").write_bytes(b"slab memory")
    file.symlink_to("target")
    file.with_suffix(".meta").write_text("Tmain\n")
    save(start, file)
    assert file.is_symlink() and not file.with_suffix(".meta").exists()


def test_a_file_that_was_opened_to_others_is_private_again_before_the_save(start, file):
    server = start("-e", file)
    fill(server, range(10), 10)
    file.chmod(0o644)
    server.stop()
    assert file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_large_file_is_empty_and_locked_under_all_its_names(start, file, tmp_path, link):
    """It is replaced and freed in the background, unless it has a second name."""
    save(start, file, 20, 1000000)
    link(file, other := tmp_path / "other")
    with file.open("rb") as old:
        server = start("-e", other)
        assert len(held(server, range(20), 1000000)) == 20
        assert file.samefile(other) and file.stat().st_size == 0
        assert os.path.samestat(os.fstat(old.fileno()), file.stat()) == (link is os.link)
        wait_until(lambda: not os.fstat(old.fileno()).st_size, "the old blocks to be freed")
    assert "another process is using it" in refusal("-e", file)
    assert sorted(tmp_path.iterdir()) == [file, other] and file.stat().st_mode & 0o777 == 0o600
    server.stop()
    assert start("-e", file).stats()["curr_items"] == 20


def test_two_daemons_cannot_share_a_file(start, file):
    start("-e", file).stats()
    assert "another process is using it" in refusal("-e", file)


def test_a_file_that_was_deleted_is_made_again_but_a_strangers_is_spared(start, file):
    server = start("-e", file)
    fill(server, range(10), 10)
    file.unlink()
    server.stop()
    server = start("-e", file)
    assert server.stats()["curr_items"] == 10
    file.write_text("my thesis\n")
    server.process.terminate()
    assert server.process.wait(PATIENCE) == 1 and "not a restart file" in server.log()
    assert file.read_text() == "my thesis\n"


def test_a_save_that_runs_out_of_space_fails_and_keeps_the_hottest(start, file):
    server = start("-e", file)
    fill(server, range(5000), 200)
    held(server, range(2000, 2100), 200)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10 * BLOCK, 10 * BLOCK))
    server.process.terminate()
    assert server.process.wait(PATIENCE) == 1
    assert "cannot save the cache: File too large" in server.log()
    assert set(range(2000, 2100)) < held(start("-e", file), range(5000), 200) < set(range(5000))


def test_a_start_that_fails_leaves_the_file(start, file):
    save(start, file)
    content = file.read_bytes()
    assert "cannot listen" in refusal("-e", file, "-p", start().port)
    assert file.read_bytes() == content


def test_the_file_belongs_to_the_user_of_a_background_daemon():
    owner = os.geteuid() or pwd.getpwnam("nobody").pw_uid
    with tempfile.TemporaryDirectory() as name:
        folder, port = pathlib.Path(name), free_port()
        os.chown(folder, owner, -1)
        for reply in b"1\r\n", b"2\r\n":
            subprocess.run([NBQCACHED, "-d", "-u", "nobody", "-p", str(port), "-e", "cache"],
                           cwd=folder, check=True, timeout=PATIENCE)
            with Client(socket.create_connection(("127.0.0.1", port), PATIENCE)) as client:
                pid = client.stats()["pid"]
                try:
                    client.ask(b"add count 0 0 1\r\n0\r\n")
                    assert client.ask(b"incr count 1\r\n") == reply
                finally:
                    os.kill(pid, signal.SIGTERM)
            wait_until(lambda: not listens(port), "the daemon to stop")
        assert (folder / "cache").stat().st_uid == owner


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_file_of_version_1_is_loaded(start, file):
    file.write_bytes(gzip.decompress(VERSION_1.read_bytes()))
    with start("-e", file).connect() as client:
        stats = client.stats()
        assert (stats["restart_bad_blocks"], stats["restart_dropped_items"]) in ((0, 1), (0, 2))
        assert [meta(client, key, b"h")["h"] for key in (b"plain", b"read")] == ["0", "1"]
        client.expect(b"mg plain v f t\r\n", b"VA 5 f0 t-1\r\nhello\r\n")
        client.expect(b"mg chosen v f c\r\n", b"VA 1 f4294967295 c12345678901234567890\r\nx\r\n")
        assert set(meta(client, b"stale", b"")) == {"W", "X"}
        assert set(meta(client, b"won", b"")) == {"Z", "X"}
        client.expect(b"mg AAEC b k s\r\n", b"HD kAAEC b s0\r\n")
        assert client.get(b"large") == value_of(7, 70000) and client.get(b"brief") is None
        # A clock that is behind the save's drops this one too.
        if stats["restart_dropped_items"] == 1:
            left = int(meta(client, b"lasting", b"t")["t"])
            assert abs(time.time() + left - 4000000000) < PATIENCE


def test_a_file_that_is_too_old_is_not_loaded(start, file):
    file.write_bytes(gzip.decompress(VERSION_1.read_bytes()))
    server = start("-e", file, "-o", "memory_file_max_age=1")
    assert server.stats()["curr_items"] == 0
    assert "dropped 9 items: the file may be older" in server.log()
