"""Clients on different workers share keys while an operator looks on. Made for ThreadSanitizer."""
import concurrent.futures
import random
import re
import threading
import urllib.request

from harness import PATIENCE, free_port

CLIENTS, SETS = 6, 300


def on_each_client(server, work):
    def run(number):
        with server.connect() as client:
            return work(client, number)
    with concurrent.futures.ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(run, range(CLIENTS)))


def test_no_increment_or_append_is_lost_and_one_client_wins_each_miss(start):
    server, rounds = start("-t", 4), 200
    with server.connect() as first:
        first.store(b"count", b"0")
        first.store(b"log", b"")

        def work(client, number):
            piece = b"%d" % number * 20
            client.send(b"".join(b"incr count 1\r\nappend log 0 0 20 noreply\r\n%s\r\n"
                                 b"mg new%d N0\r\n" % (piece, turn) for turn in range(rounds)))
            return [(int(client.line()), client.line()) for _ in range(rounds)]

        replies = on_each_client(server, work)
        counts = sorted(count for own in replies for count, _ in own)
        assert counts == list(range(1, CLIENTS * rounds + 1))
        for turn in zip(*replies):
            assert sorted(line for _, line in turn) == [b"HD W\r\n"] + [b"HD Z\r\n"] * (CLIENTS - 1)
        assert first.get(b"count") == b"%d" % (CLIENTS * rounds)
        assert sorted(first.get(b"log")) == sorted(b"".join(b"%d" % number * 20 * rounds
                                                            for number in range(CLIENTS)))


def value_for(key, stamp, length):
    unit = b"%s %d %d;" % (key, stamp, length)
    return unit * (length // len(unit) + 1)


def check_statistics(client, limit):
    """Returns the counts that may only rise. The figures of one reply are not a snapshot while
    clients write, so each is checked alone."""
    stats, settings = client.stats(), client.stats("settings")
    assert stats["limit_maxbytes"] == settings["maxbytes"] == limit
    assert stats["threads"] == settings["num_threads"] == 4
    assert stats["store_no_memory"] == stats["store_too_large"] == 0
    assert "tcp:%s:%d" % client.socket.getsockname() in client.stats("conns").values()
    for group, names in (("items", r"items:\d+:\w+"), ("sizes", r"\d+"),
                         ("slabs", r"\d+:\w+|active_slabs|total_malloced")):
        for name, value in client.stats(group).items():
            # A count that went below zero would show as a huge one.
            assert re.fullmatch(names, name) and float(value) < 1 << 40, (group, name, value)
    return [stats[name] for name in ("cmd_set", "get_hits", "get_misses", "evictions")]


def check_metadump(client):
    client.send(b"lru_crawler metadump all\r\n")
    lines = client.lines_until(b"END\r\n")
    for line in lines:
        assert re.fullmatch(rb"key=key\d+ exp=(-1|\d+) la=\d+ cas=[1-9]\d* fetch=(yes|no) "
                            rb"cls=[1-9]\d* size=[1-9]\d*( \w+=\S+)*\n", line), line
    return len(lines)


def check_metrics(web_port, limit):
    """Returns the number of sets."""
    web = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with web.open(f"http://127.0.0.1:{web_port}/metrics", timeout=PATIENCE) as page:
        samples = dict(line.split(" ") for line in page.read().decode().splitlines()
                       if line[0] != "#")
    assert (samples["memcached_up"], samples["memcached_limit_bytes"]) == ("1", str(limit))
    return int(samples['memcached_commands_total{command="set",status="hit"}'])


def operate(server, web_port, done):
    """The last round begins after the clients have finished, so its counts are exact."""
    megabytes, earlier, last_round = 4, [0] * 4, False
    with server.connect() as client:
        while not last_round:
            last_round = done.is_set()
            with server.connect() as watcher:
                assert watcher.ask(b"watch fetchers mutations evictions\r\n") == b"OK\r\n"
                counts = check_statistics(client, megabytes << 20)
                dumped = check_metadump(client)
                assert client.get(b"absent") is None  # so that the watcher has a line to read
                assert re.match(rb"ts=\S+ gid=\d+ type=(item_get|item_store|eviction) "
                                rb"key=(key\d+|absent) |skipped=\d+\n", watcher.line())
            assert all(before <= now for before, now in zip(earlier, counts)), (earlier, counts)
            earlier = counts
            sets = check_metrics(web_port, megabytes << 20)
            assert counts[0] <= sets <= CLIENTS * SETS
            megabytes = 3 if megabytes == 4 else 4
            for command in b"cache_memlimit %d" % megabytes, b"debugtime 1", b"verbosity 0":
                assert client.ask(command + b"\r\n") == b"OK\r\n"
    assert counts[0] == sets == CLIENTS * SETS and dumped > 0


def test_values_stay_whole_in_a_full_cache_while_an_operator_works(start):
    web_port, done = free_port(), threading.Event()
    server = start("-t", 4, "-m", 4, "-o", "debug_clock", "--metrics", f"127.0.0.1:{web_port}")

    def work(client, number):
        chance, hits = random.Random(number), 0
        for turn in range(SETS):
            key = b"key%d" % chance.randrange(chance.choice((4, 2000)))
            length = chance.randrange(chance.choice((100, 8000, 60000)))
            stored = client.set(key, value_for(key, turn, length), chance.choice((0, 0, 0, 2)))
            assert stored == b"STORED\r\n"
            key = b"key%d" % chance.randrange(8)
            if (value := client.get(key)) is not None:
                _, stamp, length = value[:value.index(b";")].split()
                assert value == value_for(key, int(stamp), int(length))
                hits += 1
        return hits

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        operator = pool.submit(operate, server, web_port, done)
        try:
            hits = sum(on_each_client(server, work))
        finally:
            done.set()
        operator.result()
    stats = server.stats()
    assert stats["get_hits"] == hits > 100 and stats["evictions"] > 0
