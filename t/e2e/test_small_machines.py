"""Rationed memory and address space, and limits that are small for what they must hold."""
import os
import pathlib
import re
import resource

import pytest
from harness import SANITIZER, wait_until

MB = 1 << 20
pytestmark = pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer has memory of its own")


def limited(kind, megabytes):
    return {"preexec_fn": lambda: resource.setrlimit(kind, (megabytes * MB,) * 2)}


def kernel_figure(server, file, name):
    text = pathlib.Path(f"/proc/{server.process.pid}/{file}").read_text()
    return int(re.search(rf"{name}:\s+(\d+) kB", text)[1]) << 10


def fill(client, megabytes, size):
    """Every store must succeed."""
    value, batch = b"v" * size, max(MB // (size + 50), 1)
    for first in range(0, megabytes * MB // (size + 50), batch):
        client.expect(b"".join(b"set %d:%d 0 0 %d\r\n%s\r\n" % (size, key, size, value)
                               for key in range(first, first + batch)), b"STORED\r\n" * batch)


@pytest.mark.parametrize("policy", ["nbq-clock", "nbq-adaptive", "static-clock"])
def test_an_empty_cache_has_little_that_is_writable(start, policy):
    server = start("-m", 3072, "-t", 2, "-f", 1.08, "--policy", policy,
                   **limited(resource.RLIMIT_DATA, 100))
    with server.connect() as client:
        client.store(b"key", b"value")
    assert kernel_figure(server, "status", "VmData") < 48 * MB
    assert re.sub(r".*the (machine|cgroup) has only.*\n", "", server.log()) == ""


@pytest.mark.parametrize("policy", ["nbq-clock", "nbq-adaptive", "static-clock"])
def test_a_cache_that_is_refused_memory_evicts_and_later_grows(start, policy):
    server = start("-m", 1024, "-t", 2, "--policy", policy)
    server.stats()  # the workers have started
    held = kernel_figure(server, "status", "VmData")
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (held + 30 * MB, unlimited))
    with server.connect() as client:
        for megabytes, size in (30, 1000), (20, 300_000), (4, 150), (20, 20_000):
            fill(client, megabytes, size)
        with server.connect() as newcomer:
            newcomer.store(b"key", b"v" * 500_000)
            assert newcomer.get(b"key") == b"v" * 500_000
        stats = client.stats()
        assert stats["evictions"] > 0 and 4 * MB < stats["bytes"] < 30 * MB
        assert server.log().count("the system refuses more memory") == 1

        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (unlimited, unlimited))
        wait_until(lambda: fill(client, 40, 3000) or client.stats()["bytes"] > 35 * MB, "growth")


@pytest.mark.parametrize("megabytes, policy", [(300, "nbq-adaptive"), (300, "static-clock"),
                                               (450, "nbq-clock"), (1600, "nbq-clock")])
def test_it_fills_its_limit_in_a_small_address_space(start, megabytes, policy):
    server = start("-m", 64, "-t", 2, "--policy", policy, **limited(resource.RLIMIT_AS, megabytes))
    with server.connect() as client:
        fill(client, 64, 3900)
        stats = client.stats()
        # The program takes about 10 MB, and static-clock pays 4 MB for its slots in advance.
        assert stats["evictions"] > 0 and stats["bytes"] + stats["policy_bytes"] > 48 * MB
    assert server.log() == ""


def test_a_limit_beyond_the_address_space_is_lowered_with_a_warning(start):
    server = start("-m", 4096, "-t", 2, **limited(resource.RLIMIT_AS, 1000))
    limit = server.stats()["limit_maxbytes"] // MB
    assert 400 < limit < 1000
    assert f"-m 4096: there is address space for only {limit} MB" in server.log()


@pytest.mark.parametrize("megabytes, threads", [(32, 32), (8, 1)])
def test_a_process_that_will_outgrow_its_limit_says_by_how_much(start, megabytes, threads):
    server = start("-m", megabytes, "-t", threads)
    for turn in range(megabytes):
        with server.connect() as client:
            fill(client, 1, 900 + turn)
    foretold = int(re.search(r"will grow to about (\d+) MB", server.log())[1]) * MB
    assert 0.8 * foretold < server.resident_bytes() < 1.1 * foretold


def test_a_limit_above_the_machines_memory_is_warned_of(start):
    server = start("-m", 2 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // MB)
    server.stats()
    assert re.search(r"the (machine|cgroup) has only \d+ MB", server.log())


@pytest.mark.parametrize("flags", [[8192], [8192, "-f", 1.08], [65536],
                                   [1024, "--policy", "static-clock"],
                                   [1024, "-o", "hashpower=22"]])
def test_the_least_limit_that_a_refusal_names_keeps_items(start, flags):
    with start("-m", *flags).connect() as client:
        fill(client, 6, 200)
        fill(client, 24, 3900)
        refusal = client.ask(b"cache_memlimit 4\r\n")
        least = int(re.fullmatch(rb"MEMLIMIT_TOO_SMALL .* (\d+)m\r\n", refusal)[1])
        assert client.ask(b"cache_memlimit %d\r\n" % least) == b"OK\r\n"
        wait_until(lambda: client.stats()["accounted_bytes"] <= least * MB, "the cache to shrink")
        fill(client, 10, 1000)
        assert client.stats()["bytes"] > 2 * MB


def test_huge_pages_return_after_the_limit_is_lowered_and_raised(start):
    server = start("-m", 64)
    with server.connect() as client:
        fill(client, 64, 3900)
        if kernel_figure(server, "smaps_rollup", "AnonHugePages") < 40 * MB:
            pytest.skip("needs transparent huge pages")
        assert client.ask(b"cache_memlimit 16\r\n") == b"OK\r\n"
        wait_until(lambda: server.resident_bytes() < 32 * MB, "memory to be given back")
        assert client.ask(b"cache_memlimit 64\r\n") == b"OK\r\n"
        fill(client, 64, 3901)

    def advised():
        """Whether the kernel then finds free huge pages is not up to the daemon."""
        maps = pathlib.Path(f"/proc/{server.process.pid}/smaps").read_text()
        return sum(int(size) << 10 for size, flags in
                   re.findall(r"(?ms)^Size:\s+(\d+) kB.*?^VmFlags:(.*?)$", maps) if " hg" in flags)
    wait_until(lambda: advised() > 40 * MB, "huge pages")


def test_pinning_can_be_turned_off(start):
    server = start("-t", 2, "-o", "no_pinning")
    assert server.stats("settings")["pinning"] == "no"
    for task in os.listdir(f"/proc/{server.process.pid}/task"):
        assert os.sched_getaffinity(int(task)) == os.sched_getaffinity(0)
