"""Kills the daemon at seeded points of loading, serving and saving, and checks each next start.

scripts/restart-kills runs this for longer, with enough data for several threads."""
import collections
import contextlib
import os
import random
import signal
import socket
import subprocess

import pytest
from harness import AS_USER, NBQCACHED, PATIENCE, Client
from interruptions import interrupted

SEED = int(os.environ.get("NBQ_KILL_SEED", 1))
ROUNDS = int(os.environ.get("NBQ_KILL_ROUNDS", 20))
KEYS = int(os.environ.get("NBQ_KILL_KEYS", 150))
SIZES = [0, 30, 30, 200, 200, 200, 3000, 4090, 5000, 40000] * 4 + [400000]
POLICIES = ["nbq-clock", "nbq-adaptive", "lru", "lfu", "static-clock"]
# The call before which a daemon is killed; in a pwrite, after some of its bytes.
ENDINGS = "clean pread ftruncate clean fsync pwrite pwrite fdatasync serving".split()

Item = collections.namedtuple("Item", "value cas")


class Checker:
    """Knows what the last daemon that served has acknowledged."""

    def __init__(self):
        self.items = {}
        self.complete = True  # nothing has happened since that may lose one
        self.highest_cas = 0
        self.floor = 0  # the highest at the last start

    def check_start(self, found):
        for key, item in found.items():
            assert key in self.items, f"{key} has come back"
            assert item == self.items[key], f"{key} is wrong or out of date"
        assert len(found) == len(self.items) or not self.complete, "items are lost"
        if not found and not self.complete:
            self.highest_cas = 0
        self.items, self.complete, self.floor = found, True, self.highest_cas

    def stored(self, key, item):
        assert item.cas > self.floor, "a CAS number is used again"
        self.highest_cas = max(self.highest_cas, item.cas)
        self.items[key] = item


def read_all(client):
    client.send(b"".join(b"mg k%d v c k q\r\n" % number for number in range(KEYS)) + b"mn\r\n")
    found = {}
    while (line := client.line()) != b"MN\r\n":
        _, size, cas, key = line.split()
        found[key[1:]] = Item(client.reader.read(int(size) + 2)[:-2], int(cas[1:]))
    return found


def change(client, checker, rng):
    """Deletes or overwrites a third of the items, and stores most of those that are missing."""
    for key in (b"k%d" % number for number in range(KEYS)):
        if key in checker.items and rng.random() > 1 / 3:
            continue
        if rng.random() < 0.2:
            held = checker.items.pop(key, None)
            assert client.ask(b"md %s\r\n" % key) == (b"HD\r\n" if held else b"NF\r\n")
        else:
            value = rng.randbytes(rng.choice(SIZES))
            reply = client.ask(b"ms %s %d c\r\n%s\r\n" % (key, len(value), value))
            checker.stored(key, Item(value, int(reply.removeprefix(b"HD c"))))


@contextlib.contextmanager
def daemon(file, ending, rng):
    """Yields the process, and its port unless it was killed before it served."""
    calls = {"pread": file.stat().st_size // (32 << 10), "pwrite": KEYS // 25, "fdatasync": 2}
    env = interrupted(file, ending, 1 + int(rng.random() * calls.get(ending, 1)),
                      bytes=rng.choice([0, 3, 20, 4096, rng.randrange(1 << 20)]))
    flags = ["-m", rng.choice([64, 100]) + KEYS // 20, "-f", rng.choice([2, 1.08]),
             "-t", rng.randint(1, 3), "--policy", rng.choice(POLICIES)]
    argv = [NBQCACHED, *AS_USER, "-l", "127.0.0.1", "-p", -1, "--announce", "-e", file, *flags]
    with subprocess.Popen(map(str, argv), env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, int(process.stdout.readline().rpartition(":")[2] or 0)
        finally:
            process.kill()


def test_no_kill_brings_back_a_wrong_or_deleted_value(tmp_path):
    rng, checker, file = random.Random(SEED), Checker(), tmp_path / "cache"
    changes = random.Random(SEED)  # apart, since what a partial load has depends on timing
    kills, partial_loads = collections.Counter(), 0
    file.touch()
    for ending in ENDINGS + rng.choices(ENDINGS, k=ROUNDS - len(ENDINGS) - 1) + ["clean"]:
        with daemon(file, ending, rng) as (process, port):
            if port:
                with Client(socket.create_connection(("127.0.0.1", port), PATIENCE)) as client:
                    found = read_all(client)
                    partial_loads += 0 < len(found) < len(checker.items)
                    checker.check_start(found)
                    change(client, checker, changes)
                process.send_signal(signal.SIGKILL if ending == "serving" else signal.SIGTERM)
            status = process.wait(PATIENCE)
        assert status == 0 or (status == -signal.SIGKILL and ending != "clean")
        kills[ending] += status != 0
        if status and ending not in ("pread", "ftruncate"):
            checker.complete = False
    print(f"seed {SEED}: kills {dict(kills)}, {partial_loads} partial loads")
    assert partial_loads and all(kills[ending] for ending in ENDINGS if ending != "clean")


@pytest.mark.parametrize("found, complaint", [
    ({b"kept": Item(b"new", 2), b"deleted": Item(b"old", 1)}, "come back"),
    ({b"kept": Item(b"old", 1)}, "out of date"), ({}, "lost")])
def test_the_checker_rejects(found, complaint):
    checker = Checker()
    checker.check_start({})
    checker.stored(b"kept", Item(b"new", 2))
    with pytest.raises(AssertionError, match=complaint):
        checker.check_start(found)
