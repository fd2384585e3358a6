"""The text protocol, as at a telnet prompt."""
import subprocess
import threading
import time

import pytest

import harness

LONGEST_KEY = b"k" * 250


@pytest.fixture
def timed(start):
    """A client of a server whose clock `debugtime` advances."""
    with start("-o", "debug_clock").connect() as client:
        yield client


def send_while_reading(client, data, length):
    sender = threading.Thread(target=client.send, args=(data,))
    sender.start()
    reply = client.reader.read(length)
    sender.join()
    return reply


def test_stores_follow_their_conditions(client):
    client.expect(b"replace a 0 0 1\r\nx\r\n", b"NOT_STORED\r\n")
    client.expect(b"append a 0 0 1\r\nx\r\n", b"NOT_STORED\r\n")
    client.expect(b"add a 4294967295 0 1\r\nb\r\n", b"STORED\r\n")
    client.expect(b"add a 0 0 1\r\nx\r\n", b"NOT_STORED\r\n")
    client.expect(b"append a 1 0 1\r\nc\r\n", b"STORED\r\n")
    client.expect(b"prepend a 2 0 1\r\na\r\n", b"STORED\r\n")
    client.expect(b"get a b\r\n", b"VALUE a 4294967295 3\r\nabc\r\nEND\r\n")
    client.expect(b"delete a\r\ndelete a\r\n", b"DELETED\r\nNOT_FOUND\r\n")


def test_cas_stores_only_over_the_value_that_was_read(client):
    client.expect(b"cas a 0 0 1 1\r\nx\r\nset a 0 0 1\r\nx\r\n", b"NOT_FOUND\r\nSTORED\r\n")
    cas = int(client.ask(b"gets a\r\n").split()[4])
    client.expect(b"cas a 0 0 1 %d\r\ny\r\n" % cas, b"x\r\nEND\r\nSTORED\r\n")
    client.expect(b"cas a 0 0 1 %d\r\nz\r\n" % cas, b"EXISTS\r\n")
    assert client.get(b"a") == b"y"


def test_incr_wraps_and_decr_stops_at_zero(client):
    client.store(b"n", b"18446744073709551615")
    client.expect(b"incr n 3\r\ndecr n 9\r\nincr none 1\r\n", b"2\r\n0\r\nNOT_FOUND\r\n")
    client.store(b"n", b"ten")
    client.expect(b"incr n 1\r\n",
                  b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n")
    assert client.get(b"n") == b"ten"


def test_any_key_and_value_come_back(client):
    for key in LONGEST_KEY, "ключ".encode(), b"a\x10b\x01":
        for value in b"", bytes(range(256)), b"END\r\n", bytes(range(256)) * 4096:
            assert client.set(key, value) == b"STORED\r\n"
            assert client.get(key) == value


def test_expiry_is_relative_up_to_thirty_days_and_absolute_beyond(timed):
    times = {b"past": -1, b"1970": 2592001, b"soon": 100, b"date": int(time.time()) + 1000,
             b"month": 2592000, b"never": 0}
    for key, exptime in times.items():
        assert timed.set(key, b"x", exptime) == b"STORED\r\n"
    for seconds, gone in (0, 2), (200, 3), (900, 4), (2590000, 4), (1000, 5):
        timed.expect(b"debugtime %d\r\n" % seconds, b"OK\r\n")
        assert [key for key in times if timed.get(key)] == list(times)[gone:]


def test_times_after_2038_are_kept_until_then(timed):
    day, now = 86400, int(time.time())
    date = max(1 << 31, now) + 100 * day
    for key in b"touch", b"gat", b"mg", b"md":
        timed.store(key, b"1", 100)
    timed.store(b"set", b"1", date)
    timed.store(b"milliseconds", b"1", now * 1000)
    timed.store(b"most", b"1", (1 << 63) - 1)
    timed.store(b"past", b"1", 100 - (1 << 32))
    timed.store(b"unsigned", b"1", (1 << 32) - 1)  # how pylibmc writes -1
    timed.send(b"touch touch @\r\ngat @ none gat\r\nmg mg T@\r\nmd md I T@\r\nms ms 1 T@\r\n1\r\n"
               b"ma ma N@\r\nmg new N@\r\nmn\r\n".replace(b"@", b"%d" % date))
    timed.lines_until(b"MN\r\n")
    assert abs(int(timed.ask(b"mg set t\r\n")[4:]) - (date - now)) < 100
    assert timed.get(b"past") is None and timed.get(b"unsigned") is None
    timed.send(b"lru_crawler metadump all\r\n")
    dump = dict(line.split()[:2] for line in timed.lines_until(b"END\r\n"))
    assert abs(int(dump[b"key=set"][4:]) - date) <= 2
    keys = b"set touch gat mg md ms ma new milliseconds most".split()
    timed.expect(b"flush_all %d\r\n" % (date + 2 * day), b"OK\r\n")
    for seconds, gone in (date - now - day, 0), (2 * day, 8), (2 * day, 10):
        timed.expect(b"debugtime %d\r\n" % seconds, b"OK\r\n")
        assert [key for key in keys if timed.get(key) is not None] == keys[gone:]


def test_a_line_with_too_few_words_is_the_clients_error(client):
    for line in (b"", b"get", b"gets ", b"gat", b"set a 0 0", b"cas", b"delete", b"incr a",
                 b"touch a", b"verbosity", b"mg", b"ms a", b"md", b"ma", b"me"):
        client.expect(line + b"\r\n", b"CLIENT_ERROR bad command line format\r\n")
    client.expect(b"nothing\r\nshutdown\r\n", b"ERROR\r\nSERVER_ERROR: shutdown not enabled\r\n")


def test_surplus_words_are_ignored(client):
    client.expect(b"set a 0 0 1 x y\r\n1\r\nincr a 1 x y\r\ntouch a 0 x y\r\ndelete a 10\r\n"
                  b"delete a 10 noreply\r\nflush_all 0 x y\r\n",
                  b"STORED\r\n2\r\nTOUCHED\r\nDELETED\r\nOK\r\n")


def test_what_older_versions_of_memcached_took_is_still_taken(client):
    client.expect(b" set a 0 0 +1\r\n1\r\nincr a +1\r\ngat 0\r\nbget b\r\nstats reset\0\r\n",
                  b"STORED\r\n2\r\nEND\r\nEND\r\nRESET\r\n")


def test_help_is_one_error_line_that_names_commands(client):
    reply = client.ask(b"help\r\nmn\r\n")
    assert reply.startswith(b"ERROR ") and {b"get", b"set", b"delete"} <= set(reply.split())
    assert client.line() == b"MN\r\n"


def test_touch_and_gat_set_a_new_expiry_time(timed):
    for key in b"a", b"b", b"c":
        timed.store(key, b"x", 100)
    timed.expect(b"touch a 1000\r\ntouch z 1\r\n", b"TOUCHED\r\nNOT_FOUND\r\n")
    timed.expect(b"gat 1000 z b\r\ndebugtime 500\r\n", b"VALUE b 0 1\r\nx\r\nEND\r\nOK\r\n")
    assert [timed.get(key) for key in (b"a", b"b", b"c")] == [b"x", b"x", None]


def test_flush_all_can_wait(timed):
    timed.store(b"a", b"x")
    timed.expect(b"flush_all 100\r\nget a\r\n", b"OK\r\nVALUE a 0 1\r\nx\r\nEND\r\n")
    timed.expect(b"debugtime 100\r\n", b"OK\r\n")
    assert timed.get(b"a") is None
    timed.expect(b"set a 0 0 1\r\nx\r\nflush_all noreply\r\nget a\r\n", b"STORED\r\nEND\r\n")
    assert timed.stats()["cmd_flush"] == 2


def test_flush_all_can_be_forbidden(start):
    with start("-F").connect() as client:
        client.store(b"a", b"x")
        client.expect(b"flush_all\r\n", b"CLIENT_ERROR flush_all not allowed\r\n")
        assert client.get(b"a") == b"x"


def test_commands_may_have_any_case_and_end_in_a_bare_line_feed(client):
    client.expect(b"SET Key 0 0 1\nx\r\n  Get  Key key\nVERSION\n",
                  b"STORED\r\nVALUE Key 0 1\r\nx\r\nEND\r\nVERSION 1.6.42\r\n")


@pytest.mark.parametrize("line", [b"GET / HTTP/1.1", b"POST /set HTTP/1.0", b"quit"])
def test_http_and_quit_close_before_the_next_command(start, line):
    server = start()
    with server.connect() as client, server.connect() as other:
        client.send(b"mn\r\n" + line + b"\r\nset a 0 0 1\r\nx\r\n")
        assert client.reader.read() == b"MN\r\n"
        assert other.get(b"a") is None


def test_a_get_of_100000_keys_is_answered_in_order(client):
    keys = [b"key:%d" % number for number in range(100000)]
    client.send(b"".join(b"set %s 0 0 %d noreply\r\n%s\r\n" % (key, len(key), key)
                         for key in keys[::3]))
    client.expect(b"get " + b" ".join(keys) + b"\r\n",
                  b"".join(b"VALUE %s 0 %d\r\n%s\r\n" % (key, len(key), key) for key in keys[::3]) +
                  b"END\r\n")


def test_a_long_key_fails_its_whole_line(client):
    client.store(b"a", b"x")
    client.expect(b"get " + b"a " * 50000 + LONGEST_KEY + b"k a\r\nmn\r\n",
                  b"CLIENT_ERROR bad command line format\r\nMN\r\n")


def test_a_line_without_end_is_refused(client):
    client.send(b"x" * (16 << 10))
    assert client.reader.read().startswith(b"CLIENT_ERROR line too long")


def test_a_deep_pipeline_of_mixed_sizes_keeps_its_order(client):
    requests, replies = [], []
    for number, size in enumerate([1, 100000, 30000, 10, 300000, 0] * 8):
        value = bytes([65 + number]) * size
        requests.append(b"set a 0 0 %d\r\n%s\r\nget a none a a\r\nmg a v\r\n" % (size, value))
        replies.append(b"STORED\r\n" + b"VALUE a 0 %d\r\n%s\r\n" % (size, value) * 3 +
                       b"END\r\nVA %d\r\n%s\r\n" % (size, value))
    reply = b"".join(replies)
    assert send_while_reading(client, b"".join(requests), len(reply)) == reply


def test_max_reqs_per_event_makes_a_connection_yield(start):
    with start("-R", "2").connect() as client:
        client.expect(b"mn\r\n" * 10, b"MN\r\n" * 10)
        assert client.stats()["conn_yields"] == 4


def test_verbosity_2_logs_commands_as_text(start):
    server = start()
    with server.connect() as client:
        client.expect(b"get before\r\nverbosity 2\r\nget a\x1b[0m b\r\n", b"END\r\nOK\r\nEND\r\n")
    assert server.log().count(" get a\\x1b[0m b\n") == 1
    assert "before" not in server.log()


def test_memccapable_passes_in_text_and_binary(start):
    command = [harness.tool("memccapable"), "-h", "127.0.0.1", "-t", str(harness.PATIENCE)]
    runs = [subprocess.Popen([*command, "-p", str(start().port), dialect], stdout=subprocess.PIPE)
            for dialect in ("-a", "-b")]  # side by side, because each sleeps for seconds
    for run in runs:
        report = run.communicate()[0].decode()
        assert run.returncode == 0 and "All tests passed" in report, report
