"""Real client libraries, unchanged. Each takes the same tour of the commands in its own words."""
import json
import os
import pathlib
import re
import subprocess

import pytest
from certificates import Authority, tls_flags
from harness import PATIENCE, missing, tool
from libraries import django_cache, library

SCRIPTS = pathlib.Path(__file__).parent / "clients"
LARGE = os.urandom(500000)
TOUR = {
    "add": [False, True],
    "replace": [False, True],
    "many": {"word": "b", "new": "y"},
    "count": [42, 0],
    "object": {"list": [1, 2]},
    "large": True,
    "joined": "abc",
    "cas": [True, False, "won"],
    "touch": [False, True],
    "delete": [True, False, None],
    "version": "1.6.42",
}


def check_tour(server, seen, reads_statistics=True):
    assert seen == ({**TOUR, "pid": server.process.pid} if reads_statistics else TOUR)
    with server.connect() as client:
        assert client.stats()["curr_items"] == 4
        assert 900 < int(client.ask(b"mg word t\r\n").removeprefix(b"HD t")) <= 1001


def python_tour(cache, replace):
    cache.set_multi({"word": "b", "count": 40, "object": {"list": [1, 2]}, "large": LARGE})
    seen = {
        "add": [cache.add(key, "x") for key in ("word", "new")],
        "replace": [replace(key, "y") for key in ("absent", "new")],
        "many": cache.get_multi(["word", "absent", "new"]),
        "count": [cache.incr("count", 2), cache.decr("count", 50)],
        "object": cache.get("object"),
        "large": cache.get("large") == LARGE,
    }
    cache.append("word", "c")
    cache.prepend("word", "a")
    seen["joined"], token = cache.gets("word")
    seen["cas"] = [cache.cas("word", "won", token), cache.cas("word", "lost", token),
                   cache.get("word")]
    seen["touch"] = [cache.touch(key, 1000) for key in ("absent", "word")]
    seen["delete"] = [cache.delete("new"), cache.delete("new"), cache.get("new")]
    return seen


def run(*argv):
    result = subprocess.run([str(word) for word in argv], capture_output=True, text=True,
                            timeout=2 * PATIENCE)
    if result.returncode == 77:
        pytest.skip("this version of the client lacks the protocol")
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout)


def interpreter(name, *load_library):
    if subprocess.run([tool(name), *load_library], capture_output=True).returncode:
        missing(" ".join([name, *load_library]))
    return tool(name)


@pytest.fixture(scope="module")
def php():
    return interpreter("php", "--ri", "memcached")


@pytest.fixture(scope="module")
def ruby():
    return interpreter("ruby", "-e", "gem 'dalli'")


@pytest.fixture
def guarded(start, tmp_path):
    (tmp_path / "users").write_text("web:secret\n")
    return start("-Y", tmp_path / "users")


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_pymemcache_runs_every_command(start, tmp_path, tls):
    flags, context = [], None
    if tls:
        authority = Authority(tmp_path)
        flags, context = tls_flags(authority.issue("server")), authority.context()
    server = start(*flags)
    cache = library("pymemcache").Client(
        ("127.0.0.1", server.port), serde=library("pymemcache.serde").pickle_serde,
        default_noreply=False, no_delay=True, timeout=PATIENCE, tls_context=context)
    seen = python_tour(cache, cache.replace)
    assert {**seen, "version": cache.version().decode()} == TOUR
    assert cache.stats()[b"curr_items"] == 4
    assert cache.stats("settings")[b"growth_factor"] == 2.0
    cache.close()


@pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])
def test_pylibmc_runs_every_command(start, binary):
    pylibmc, server = library("pylibmc"), start()
    cache = pylibmc.Client([f"127.0.0.1:{server.port}"], binary=binary,
                           behaviors={"cas": True, "tcp_nodelay": True})

    def replace(key, value):
        try:
            return cache.replace(key, value)
        except pylibmc.NotFound:  # its way of saying False in the binary protocol
            return False

    seen = python_tour(cache, replace)
    (_, stats), = cache.get_stats()
    check_tour(server, {**seen, "version": stats["version"].decode(), "pid": int(stats["pid"])})


def test_pylibmc_logs_in_with_sasl(guarded):
    pylibmc = library("pylibmc")
    if not pylibmc.support_sasl:
        missing("a libmemcached that was built with SASL")

    def log_in(password):
        return pylibmc.Client([f"127.0.0.1:{guarded.port}"], binary=True, username="web",
                              password=password)

    assert log_in("secret").set("key", "value")
    with pytest.raises(pylibmc.Error):
        log_in("wrong").set("key", "spoiled")
    assert log_in("secret").get("key") == "value"


@pytest.mark.parametrize("back_end, needs", [("PyMemcacheCache", "pymemcache"),
                                             ("PyLibMCCache", "pylibmc")])
def test_djangos_cache_stores_counts_and_expires(start, back_end, needs):
    library(needs)
    server = start("-o", "debug_clock")
    cache = django_cache({"BACKEND": f"django.core.cache.backends.memcached.{back_end}",
                          "LOCATION": f"127.0.0.1:{server.port}"})
    assert cache.set_many({"count": 40, "object": {"list": [1, 2]}}) == []
    assert cache.get_or_set("month", "long", timeout=40 * 86400) == "long"
    assert [cache.add("count", 0), cache.incr("count", 2), cache.decr("count")] == [False, 42, 41]
    with pytest.raises(ValueError):
        cache.incr("absent")
    cache.set("gone", "at once", timeout=0)
    assert cache.get_many(["object", "gone"]) == {"object": {"list": [1, 2]}}
    assert cache.touch("count", None)
    with server.connect() as client:
        client.expect(b"debugtime 400\r\n", b"OK\r\n")  # Django's default is 300 seconds
    assert cache.get_many(["count", "object", "month"]) == {"count": 41, "month": "long"}
    cache.clear()
    assert cache.get("count") is None
    cache.close()


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_php_runs_every_command(start, php, protocol):
    server = start()
    check_tour(server, run(php, SCRIPTS / "memcached.php", server.port, protocol))


def visit(php, server, visitor, action, *settings):
    settings = ["session.save_handler=memcached", f"session.save_path=127.0.0.1:{server.port}",
                *settings]
    return run(php, *(f"-d{setting}" for setting in settings), SCRIPTS / "session.php", visitor,
               action)


@pytest.mark.parametrize("binary", [0, 1], ids=["text", "binary"])
def test_php_keeps_sessions(start, php, binary):
    server = start()
    requests = [("one", "visit"), ("two", "visit"), ("one", "leave")]
    assert [visit(php, server, *request, f"memcached.sess_binary_protocol={binary}")
            for request in requests] == [1, 1, 2]
    with server.connect() as client:
        assert client.get(b"memc.sess.key.two") == b"visits|i:1;"
        assert client.stats()["curr_items"] == 1  # no lock is left, nor the session that ended


def test_php_sessions_log_in_with_sasl(guarded, php):
    login = ["memcached.sess_binary_protocol=1", "memcached.sess_sasl_username=web",
             "memcached.sess_sasl_password=secret"]
    assert [visit(php, guarded, "one", "visit", *login) for _ in range(2)] == [1, 2]


@pytest.mark.parametrize("protocol", ["binary", "meta"])
def test_dalli_runs_every_command(start, ruby, protocol):
    server = start()
    check_tour(server, run(ruby, SCRIPTS / "dalli.rb", server.port, protocol))


# Debian 12's Dalli predates the meta protocol. These are the forms of request that Dalli 5 builds
# (lib/dalli/protocol/request_formatter.rb), with the replies that protocol.txt gives them.
DALLI_META = [
    ("ms key 1 c F1 T0 MS|b", "HD c#"),
    ("ms key 1 c F1 T0 ME|x", "NS c0"),
    ("ms key 1 c F1 C999999 T0 MR|x", "EX c0"),
    ("ms key 1 MA|c", "HD"),
    ("ms key 1 MP q Proute Lhint|a|mg key v f", "VA 3 f1|abc"),
    ("ms w6k= 1 c b F0 T100 MS q|e|mn", "MN"),
    ("mg key v f k q s|mg absent v f k q s|mg w6k= b v f c k q s|mn",
     "VA 3 f1 kkey s3|abc|VA 1 f0 c# kw6k= b s1|e|MN"),
    ("mg key v f c h l t u", "VA 3 f1 c# h1 l# t-1|abc"),
    ("mg key T100", "HD"),
    ("mg key v f c N30 R200", "VA 3 f1 c# W|abc"),
    ("mg lock v f c N30|mg lock v f c N30", "VA 0 f0 c# W||VA 0 f0 c# Z|"),
    ("md key C999999", "EX"),
    ("md key I T30 x q|mg key v", "VA 0 X W|"),
    ("md key q|md w6k= b q|mn|mg key v f", "MN|EN"),
    ("ma count v D1 MI", "NF"),
    ("ma count v D1 J40 N0 MI|ma count v D2 J40 N0 MI|ma count v D5 MD",
     "VA 2|40|VA 2|42|VA 2|37"),
    ("flush_all 0 noreply|mn|mg count v", "MN|EN"),
]


def test_the_requests_of_current_dalli_are_answered(client):
    for request, reply in DALLI_META:
        client.send(request.replace("|", "\r\n").encode() + b"\r\n")
        got = "|".join(client.line().decode().removesuffix("\r\n") for _ in reply.split("|"))
        assert re.fullmatch(re.escape(reply).replace(r"\#", r"\d+"), got), (request, got)


def test_perls_cache_memcached_fast_runs_every_command(start):
    perl, server = interpreter("perl", "-MCache::Memcached::Fast", "-e1"), start()
    check_tour(server, run(perl, SCRIPTS / "fast.pl", server.port), reads_statistics=False)
