"""The names and meanings of statistics, against memcached's."""
import collections
import re

from harness import ROOT, memcached_program, wait_until
from sockets import advance, await_stats

# memcached has these only if it is built with extstore or the proxy.
OPTIONAL = re.compile(r"(ext|proxy)_.*")
# 1.6.45 has these, and Debian's memcached does not.
NEWER = {"": {"slab_reassign_busy_nomem", "slab_reassign_last_busy_status"},
         "settings": {"client_flags_size"}}
# And the other way round.
OLDER = {"": {"slab_reassign_evictions_nomem"}}


def names(stats):
    return {name.split(":")[-1] for name in stats}


def test_memcacheds_statistics_are_here_and_ours_are_in_the_manual(start):
    manual = set(re.findall(r"\w+", (ROOT / "man/nbqcached.1").read_text()))
    memcached = start(program=memcached_program())
    with start().connect() as ours, memcached.connect() as theirs:
        for client in ours, theirs:
            client.store(b"key", b"value")
        for group in "", "settings", "items", "slabs", "conns":
            have = names(ours.stats(group))
            # memcached does not list a class while its one item is between two LRU lists.
            listed = wait_until(lambda: theirs.stats(group), f"memcached's stats {group}")
            wanted = names(listed) | NEWER.get(group, set()) | OLDER.get(group, set())
            assert {name for name in wanted - have if not OPTIONAL.fullmatch(name)} == set()
            assert have - wanted - manual == set()


def test_no_name_of_a_class_is_in_both_items_and_slabs(client):
    """memcached_exporter would make one metric of the two, and fail with status 500."""
    client.store(b"key", b"value")
    items, slabs = client.stats("items"), client.stats("slabs")
    assert names(items) & names(slabs) == set()
    assert items["items:1:mem_requested"] == slabs["1:mem_stored"] == client.stats()["bytes"]


def test_all_items_and_hits_count_as_cold(client):
    client.store(b"a", b"1")
    client.store(b"b", b"2")
    assert [client.get(b"a") for _ in range(3)] == [b"1"] * 3
    sums = collections.Counter({name.split(":")[2]: value
                                for name, value in client.stats("items").items()
                                if re.search("hot|warm|cold|temp|tailrepairs", name)})
    assert +sums == {"number_cold": 2, "hits_to_cold": 3} and "tailrepairs" in sums


def test_items_that_expire_unread_are_reclaimed(start):
    with start("-o", "debug_clock").connect() as client:
        client.store(b"stays", b"value")
        for number in range(10):
            client.store(b"key%d" % number, b"value", ttl=100)
        assert client.ask(b"debugtime 101\r\n") == b"OK\r\n"
        expected = {"reclaimed": 10, "crawler_reclaimed": 10, "expired_unfetched": 10}
        await_stats(client, **expected, curr_items=1, lru_crawler_running=0)
        assert {"evictions": 0, "lru_crawler_starts": 1}.items() <= client.stats().items()
        assert {(f"items:1:{name}", 10) for name in expected} <= client.stats("items").items()


def test_an_age_is_true_up_to_a_year(start):
    day = 24 * 60 * 60
    with start("-o", "debug_clock").connect() as client:
        client.store(b"key", b"value")
        assert client.ask(b"debugtime 1000\r\n") == b"OK\r\n"
        assert 1000 <= client.stats("items")["items:1:age"] < 1100
        assert client.ask(b"debugtime %d\r\n" % (390 * day)) == b"OK\r\n"
        assert client.stats("items")["items:1:age"] == 365 * day
        assert client.ask(b"mg key l\r\n") == b"HD l%d\r\n" % (365 * day)
        assert client.stats("items")["items:1:age"] < 100


def test_background_work_is_not_shown_as_running_once_it_is_done(start):
    with start("-m", 16, "-o", "debug_clock").connect() as client:
        for prefix, count, size in (b"a", 150000, 10), (b"b", 5000, 3000):
            advance(client, 1000)  # pages move only from items that are much older
            client.expect(b"".join(b"ms %s%d %d q\r\n%s\r\n" % (prefix, number, size, bytes(size))
                                   for number in range(count)) + b"mn\r\n", b"MN\r\n")
        assert client.stats()["hash_resizes"] > 0 and client.stats()["slabs_moved"] > 0
        for name in "hash_is_expanding", "slab_reassign_running":
            wait_until(lambda: client.stats()[name] == 0, name)
