"""stats hotkeys, stats detail, and /keys.json."""
import base64
import json
import subprocess
import urllib.error
import urllib.parse
import urllib.request

import packets
import pytest
from harness import NBQCACHED, PATIENCE, free_port, tool


def shares(stats, measure):
    count = sum(name.startswith(measure) and name.endswith(":key") for name in stats)
    return {stats[f"{measure}:{rank}:key"]: float(stats[f"{measure}:{rank}:share"])
            for rank in range(1, count + 1)}


def binary_stats(client, group):
    """The statistics, or the status of a refusal."""
    found = {}
    response = packets.ask(client, packets.request(packets.STAT, group))
    while response.key:
        found[response.key.decode()] = response.value.decode()
        response = packets.receive(client)
    return found if response.status == packets.OK else response.status


def dump(client):
    client.send(b"stats detail dump\r\n")
    return sorted(client.lines_until(b"END\r\n"))


def test_a_few_requests_are_counted_exactly_and_then_forgotten(start):
    server = start("-t", 4, "-o", "debug_clock")
    with server.connect() as client, server.connect() as binary:
        client.store(b"user:1", b"v" * 10)
        client.expect(b"set large 0 0 1000 noreply\r\n%s\r\nmg user:1\r\n" % bytes(1000), b"HD\r\n")
        assert packets.ask(binary, packets.request(packets.GET, b"user:1")).value == b"v" * 10
        stats = client.stats("hotkeys")
        assert list(shares(stats, "requests").items()) == [("user:1", 0.75), ("large", 0.25)]
        user_bytes = 10 + len("STORED\r\nHD\r\n") + 24 + 4 + 10
        assert list(shares(stats, "bytes")) == ["large", "user:1"]
        assert shares(stats, "bytes")["large"] == round(1000 / (1000 + user_bytes), 4)
        assert float(stats["requests:1:per_second"]) == \
            pytest.approx(3 / float(stats["seconds"]), abs=0.03)
        assert shares(binary_stats(binary, b"hotkeys"), "bytes") == shares(stats, "bytes")
        assert client.ask(b"debugtime 90\r\n") == b"OK\r\n"
        assert shares(client.stats("hotkeys"), "requests") == {}


@pytest.mark.parametrize("size", [4000, 100000])
def test_periodic_traffic_shows_its_hot_keys(client, size):
    """One key has 2% of the requests. Another has two of them, and many of the bytes."""
    client.store(b"large", bytes(size))
    for half in range(2):
        keys = [b"hot" if number % 50 == 49 else b"k%d-%d" % (half, number)
                for number in range(20000)]
        keys[10007] = b"large"
        for at in range(0, len(keys), 1000):
            client.send(b"".join(b"get %s\r\n" % key for key in keys[at:at + 1000]) + b"mn\r\n")
            client.lines_until(b"MN\r\n")
    stats = client.stats("hotkeys")
    assert 0.005 < shares(stats, "requests")["hot"] < 0.04
    assert "large" not in shares(stats, "requests")
    assert shares(stats, "bytes")["large"] == \
        pytest.approx(3 * size / (3 * size + 40000 * len("END\r\n")), rel=0.2)


def test_a_request_that_is_put_off_counts_once(client):
    client.store(b"large", bytes(300000))  # its reply ends the connection's turn
    client.send(b"get large\r\n" * 9 + b"get last\r\n" * 10 + b"mn\r\n")
    client.lines_until(b"MN\r\n")
    assert shares(client.stats("hotkeys"), "requests") == {"large": 0.5, "last": 0.5}


def test_counts_by_prefix_are_memcacheds(start):
    results = []
    for server in start("-D", "/"), start("-D", "/", program=tool("memcached")):
        with server.connect() as client, server.connect() as binary:
            client.send(b"set a/1 0 0 1\r\n1\r\nadd a/1 0 0 1\r\n1\r\nappend b/1/2 0 0 1\r\n1\r\n"
                        b"get a/1 a/2 plain c:1\r\ngat 0 a/1\r\ntouch a/1 0\r\nincr a/1 1\r\n"
                        b"delete b/1\r\nstats detail off\r\nget a/1\r\nmn\r\n")
            client.lines_until(b"MN\r\n")
            assert client.stats("settings")["detail_enabled"] == "no"
            assert binary_stats(binary, b"detail on") == {}
            for packet in (packets.store(b"d/1", b"v"), packets.request(packets.GET, b"d/1"),
                           packets.request(packets.TOUCH, b"d/2", extras=bytes(4)),
                           packets.request(packets.DELETE, b"d/1")):
                packets.ask(binary, packet)
            settings = client.stats("settings")
            assert (settings["detail_enabled"], settings["stat_key_prefix"]) == ("yes", "/")
            assert binary_stats(binary, b"detail bogus") == packets.NOT_FOUND
            results.append((dump(client),
                            sorted(binary_stats(binary, b"detail dump")["detailed"].split("\r\n")),
                            client.ask(b"stats detail bogus\r\n"),
                            client.ask(b"stats reset\r\n"), dump(client)))
    assert results[0] == results[1]
    assert results[0][0] == [b"PREFIX a get 3 hit 2 set 2 del 0\r\n",
                             b"PREFIX b get 0 hit 0 set 1 del 1\r\n",
                             b"PREFIX d get 2 hit 1 set 1 del 1\r\n"]


def test_prefixes_are_off_at_first_and_bounded(client):
    assert client.get(b"early:1") is None and dump(client) == []
    client.expect(b"stats detail on\r\nget %s\r\nmg p0:2\r\n"
                  % b" ".join(b"p%d:1" % number for number in range(5000)),
                  b"OK\r\nEND\r\nEN\r\n")
    lines = dump(client)
    assert len(lines) == 4096 and b"PREFIX p0 get 2 hit 0 set 0 del 0\r\n" in lines
    assert client.stats()["detail_dropped"] == 5000 - 4096
    client.expect(b"stats reset\r\nget late:1\r\n", b"RESET\r\nEND\r\n")
    assert dump(client) == [b"PREFIX late get 1 hit 0 set 0 del 0\r\n"]


def test_dash_x_forbids_both_in_binary_too(start):
    with start("-X", "-D", ":").connect() as binary:
        for group in b"hotkeys", b"detail on", b"detail dump":
            assert binary_stats(binary, group) == packets.NOT_FOUND
    for flags, advice in [(["-X", "--metrics", "127.0.0.1:9150"], "-X forbids"),
                          ([], "add --metrics")]:
        result = subprocess.run([NBQCACHED, "--check-config", "--metrics-keys", *flags],
                                capture_output=True, text=True, timeout=PATIENCE)
        assert result.returncode == 64 and advice in result.stderr


@pytest.mark.parametrize("asked", [False, True])
def test_keys_are_served_over_http_only_if_asked_and_then_as_text(start, asked):
    def fetch(path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE) as reply:
            return reply.read().decode()

    port = free_port()
    key = b'secret</script>"\\%41\r\n\0\xff :' + b"x" * 100
    server = start("--metrics", f"127.0.0.1:{port}", "-D", ":", *["--metrics-keys"] * asked)
    with server.connect() as client:
        client.expect(b"mg %s b\r\nmg other:1\r\n" % base64.b64encode(key), b"EN\r\nEN\r\n")
        listed = shares(client.stats("hotkeys"), "requests")
        assert len(dump(client)) == 2
    assert set(map(urllib.parse.unquote_to_bytes, listed)) == {key, b"other:1"}
    assert "secret" not in fetch("/metrics") + fetch("/")
    if not asked:
        with pytest.raises(urllib.error.HTTPError, match="404"):
            fetch("/keys.json")
        return
    text = fetch("/keys.json")
    found = json.loads(text)
    assert text.isascii() and not set(text) & set("<>&\\")
    assert {row["key"]: row["share"] for row in found["requests"]["keys"]} == listed
    assert {urllib.parse.unquote_to_bytes(row["prefix"]): row["get"]
            for row in found["prefixes"]} == {key.split(b":")[0]: 1, b"other": 1}
