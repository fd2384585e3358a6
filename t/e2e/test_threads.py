"""Clients on different workers share keys while an operator looks on. Made for ThreadSanitizer."""
import concurrent.futures
import random
import threading
import urllib.request

from harness import PATIENCE, free_port

CLIENTS = 6


def on_each_client(server, work):
    def run(number):
        with server.connect() as client:
            return work(client, number)
    with concurrent.futures.ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(run, range(CLIENTS)))


def test_no_increment_or_append_is_lost_and_one_client_wins_each_miss(start):
    server, rounds = start("-t", 4), 200
    with server.connect() as first:
        first.set(b"count", b"0")
        first.set(b"log", b"")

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
        assert sorted(first.get(b"log")) == sorted(b"".join(b"%d" % number * 20 * rounds
                                                            for number in range(CLIENTS)))


def value_for(key, stamp, length):
    unit = b"%s %d %d;" % (key, stamp, length)
    return unit * (length // len(unit) + 1)


def operate(server, web_port, done):
    commands = (b"stats", b"stats items", b"stats slabs", b"stats conns", b"stats sizes",
                b"stats settings", b"lru_crawler metadump all")
    web = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    rounds = 0
    with server.connect() as client:
        while not done.is_set() or rounds < 2:
            rounds += 1
            with server.connect() as watcher:
                assert watcher.ask(b"watch fetchers mutations evictions\r\n") == b"OK\r\n"
                for command in commands:
                    client.send(command + b"\r\n")
                    assert all(iter(client.line, b"END\r\n"))
            for command in (b"cache_memlimit %d" % (3 + rounds % 2), b"debugtime 1",
                            b"verbosity 0"):
                assert client.ask(command + b"\r\n") == b"OK\r\n"
            with web.open(f"http://127.0.0.1:{web_port}/metrics", timeout=PATIENCE) as page:
                assert page.read()


def test_values_stay_whole_in_a_full_cache_while_an_operator_works(start):
    web_port, done = free_port(), threading.Event()
    server = start("-t", 4, "-m", 4, "-o", "debug_clock", "--metrics", f"127.0.0.1:{web_port}")

    def work(client, number):
        chance, hits = random.Random(number), 0
        for turn in range(300):
            key = b"key%d" % chance.randrange(chance.choice((4, 2000)))
            length = chance.randrange(chance.choice((100, 8000, 60000)))
            stored = client.set(key, value_for(key, turn, length), chance.choice((0, 0, 0, 2)))
            assert stored == b"STORED\r\n"
            key = b"key%d" % chance.randrange(8)
            if value := client.get(key):
                _, stamp, length = value[:value.index(b";")].split()
                assert value == value_for(key, int(stamp), int(length))
                hits += 1
        return hits

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        operator = pool.submit(operate, server, web_port, done)
        try:
            assert sum(on_each_client(server, work)) > 100
        finally:
            done.set()
        operator.result()
    assert server.stats()["evictions"] > 0
