"""nbq-sim on generated traces, beside small simulators written from the policies' definitions."""
import collections
import csv
import gzip
import itertools
import lzma
import os
import pty
import random
import re
import struct
import subprocess
import xml.etree.ElementTree as ElementTree

import pytest

import harness

SIM = str(harness.BUILD / "nbq-sim")
KEYS = random.Random(1).choices(range(3000), [1 / rank for rank in range(1, 3001)], k=20000)
LIST = "".join(f"{key}\n" for key in KEYS).encode()


def run(*words, feed=b"", **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.run([SIM, *map(str, words)], input=feed, timeout=4 * harness.PATIENCE,
                          **options)


def output(*words, feed=b""):
    done = run(*words, feed=feed)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode()


def rows(*words, feed=b""):
    return list(csv.DictReader(output("--csv", *words, feed=feed).splitlines()))


def misses(*words, feed=b""):
    return [int(row["misses"]) for row in rows(*words, feed=feed)]


def lru_misses(requests, items):
    cache, missed = collections.OrderedDict(), 0
    for op, key in requests:
        missed += op == "get" and key not in cache
        cache.pop(key, None)
        if op != "delete":
            cache[key] = True
        if len(cache) > items:
            cache.popitem(last=False)
    return missed


def clock_misses(items, ceiling):
    queue, missed = collections.OrderedDict(), 0
    for key in KEYS:
        if key in queue:
            queue[key] = min(queue[key] + 1, ceiling)
            continue
        missed += 1
        while len(queue) == items:
            oldest, count = queue.popitem(last=False)
            if count:
                queue[oldest] = count - 1
        queue[key] = 0
    return missed


READS = [("get", key) for key in KEYS]


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.txt"
    path.write_bytes(LIST)
    return path


def test_csv_has_the_promised_columns_and_lrus_misses(trace):
    expected = "policy,items,requests,misses,miss_ratio\n"
    for items in 1, 50, 1000, 10**6:
        missed = lru_misses(READS, items)
        expected += f"lru,{items},20000,{missed},{missed / 20000:.6f}\n"
    assert output("--csv", "--policy", "lru", "--items", "1,50,1k,1m", trace) == expected


@pytest.mark.parametrize("ceiling", [1, 3, 255])
def test_nbq_clock_is_clock_on_one_thread(trace, ceiling):
    found = misses("--policy", "nbq-clock", "--items", "200,1000", "--clock-max", ceiling, trace)
    assert found == [clock_misses(200, ceiling), clock_misses(1000, ceiling)]


def test_writes_and_deletes_change_the_cache_but_are_not_requests():
    ops = random.Random(2).choices(["get", "set", "delete"], [6, 2, 1], k=len(KEYS))
    text = "op;key\n" + "".join(f"{op};{key}\n" for op, key in zip(ops, KEYS))
    found = rows("--items", "2,300", "-", feed=text.encode())
    assert {int(row["requests"]) for row in found} == {ops.count("get")}
    assert [int(row["misses"]) for row in found if row["policy"] == "lru"] == [
        lru_misses(zip(ops, KEYS), items) for items in (2, 300)]


def test_the_warmup_fills_the_cache_uncounted(trace):
    (row,) = rows("--policy", "lru", "--items", 500, "--warmup", "5k", trace)
    assert int(row["requests"]) == 15000
    assert int(row["misses"]) == lru_misses(READS, 500) - lru_misses(READS[:5000], 500)


FORMS = {
    "gzip": lambda: gzip.compress(LIST, 1),
    "xz": lambda: lzma.compress(LIST, preset=0),
    "notepad": lambda: ("Pages of May\n\nkey\n" + LIST.decode()).replace("\n", "\r\n")
    .encode("utf-16"),
    "twitter": lambda: b"".join(b"9,k%d,20,99,1,get,0\n" % key for key in KEYS),
    "oracle": lambda: b"".join(struct.pack("<IQIq", 9, key, 99, -1) for key in KEYS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result_through_a_pipe(form):
    assert misses("--policy", "lru", "--items", 100, "-", feed=FORMS[form]()) == [
        lru_misses(READS, 100)]


@pytest.mark.parametrize("form", ["gzip", "xz", "oracle"])
def test_a_truncated_trace_gives_no_result(form):
    done = run("--items", 100, "-", feed=FORMS[form]()[:-5])
    assert (done.returncode, done.stdout) == (1, b"")
    assert done.stderr.count(b"\n") == 1 and b"truncated" in done.stderr


def test_a_trace_alone_gets_every_policy_and_the_best_is_named(trace):
    table = output(trace)
    policies = re.findall(r"^  (\S+)", output("--help").split("Policies:")[1], re.M)
    assert len(policies) >= 7
    found = rows(trace)
    assert {(row["policy"], int(row["items"])) for row in found} == set(
        itertools.product(policies, [10, 20, 50, 100, 200, 500, 1000]))
    products = dict.fromkeys(policies, 1)
    for row in found:
        products[row["policy"]] *= int(row["misses"])
    assert f"Best: --policy {min(products, key=products.get)}," in table
    assert output("-", feed=LIST) == output("--jobs", 5, trace) == table


def test_sizes_are_picked_for_more_keys_than_the_first_pass_counts_exactly():
    found = rows("--policy", "nbq-clock", "--synthetic", "uniform", "--keys", "1g",
                 "--requests", "320k")
    assert [int(row["items"]) for row in found][-2:] == [100000, 200000]


def test_uniform_keys_hit_in_proportion_to_the_cache():
    words = "--policy", "lru", "--items", 250, "--synthetic", "uniform", "--keys", 1000
    (first,), (second,) = (misses(*words, "--requests", "100k", "--seed", seed) for seed in (1, 2))
    assert first != second and abs(first - 75000) < 1000 and abs(second - 75000) < 1000


def test_memory_recommends_the_least_that_holds_the_working_set():
    # 3,000 values of 2,100 bytes need 6 MB, but twice that in powers of two.
    feed = ("key,size\n" + "".join(f"{at % 3000},2100\n" for at in range(15000))).encode()
    words = "--memory", "4,10,32", "--policy", "lru", "--factor", "2,1.08", "-"
    advice = output(*words, feed=feed)
    assert "Best: -m 10 -f 1.08 --policy lru, with a miss ratio of 0.2000" in advice
    found = {(row["memory_mb"], row["factor"]): row for row in rows(*words, feed=feed)}
    assert list(found["10", "1.08"].values())[3:] == ["15000", "3000", "0.200000", "3000", "0"]
    assert min(int(found[key]["misses"]) for key in [("10", "2"), ("4", "1.08")]) > 14000
    assert "No size tried meets" in output("--target", 0.1, *words, feed=feed)


def test_memory_alone_picks_sizes_and_repeats_itself():
    words = "--policy", "nbq-adaptive", "--factor", 2, "--value-size", "uniform:1k,4k", "--memory"
    found = rows(*words, "-", feed=LIST)
    assert [row["memory_mb"] for row in found] == ["2", "4", "8"]
    assert rows(*words, "2,4,8", "-", feed=LIST) == found


def test_items_expire_by_the_traces_clock():
    lines = [(100, "set", 60), (150, "get", 0), (170, "get", 0), (200, "get", 0), (240, "get", 0)]
    feed = "".join(f"{time},k,1,10,1,{op},{ttl}\n" for time, op, ttl in lines).encode()
    words = "--memory", 2, "--policy", "nbq-clock", "--factor", 2, "-"
    assert misses(*words, feed=feed) == [2]
    assert misses("--time-column", "none", *words, feed=feed) == [0]


def test_the_plot_draws_each_curve_and_escapes_the_file_name(tmp_path):
    path = tmp_path / os.fsdecode(b'<b>&"\xc3\xa9\xff\x01.txt')
    path.write_bytes(LIST)
    output("--policy", "lru,lfu", "--items", "10,100,1000", "--plot", tmp_path / "a.svg", path)
    picture = ElementTree.parse(tmp_path / "a.svg").getroot()
    texts = [element.text for element in picture if element.text]
    assert texts[0] == 'Miss ratios of <b>&"é\ufffd\ufffd.txt, 20000 requests'
    assert texts[-2:] == ["lru", "lfu"]
    curves = [element.get("d") for element in picture if element.get("stroke-dasharray")]
    heights = [[float(y) for y in re.findall(r" [ML]\S+ (\S+)", curve)] for curve in curves]
    assert len(heights) == 2 and all(first < second < third for first, second, third in heights)


def test_the_plot_never_replaces_the_trace(trace):
    done = run("--plot", trace, trace)
    assert done.returncode == 1 and b"that is the trace" in done.stderr
    assert trace.read_bytes() == LIST


def test_only_a_terminal_gets_progress():
    assert run("--items", 10, "-", feed=LIST).stderr == b""
    screen, terminal = pty.openpty()
    with subprocess.Popen([SIM, "--items", "10", "-"], stdin=subprocess.PIPE,
                          stdout=subprocess.DEVNULL, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        while not shown.endswith(b"\033[K"):
            shown += os.read(screen, 1)
        assert b"requests simulated" in shown
        process.communicate(LIST)
    os.close(screen)
    assert process.returncode == 0


def test_results_that_cannot_be_written_are_an_error(trace):
    with open("/dev/full", "wb") as full:
        done = run("--items", 10, trace, stdout=full)
    assert done.returncode == 1 and b"cannot write the results: No space left" in done.stderr


@pytest.mark.parametrize("words, status, message", [
    ("", 2, "name one trace"),
    ("--policy arc -", 2, "choose from nbq-clock, "),
    ("--items 0 -", 2, "--items 0: expected a whole number from 1"),
    ("--items 1,000 -", 2, "commas part the sizes"),
    ("--clock-max 256 -", 2, "from 1 to 255"),
    ("--items", 2, "--items: needs a value"),
    ("--frobnicate -", 2, "--frobnicate: no such option"),
    ("--memory 1 -", 2, "whole megabytes from 2"),
    ("--memory 8 --items 5 -", 2, "not both"),
    ("--memory -", 1, "--memory needs value sizes"),
    ("--warmup 20k -", 1, "lower --warmup"),
    ("--plot /nowhere/a.svg -", 1, "No such file"),
    ("/nowhere", 1, "/nowhere: No such file"),
    ("/", 1, "Is a directory"),
])
def test_mistakes_get_one_line_with_the_cause(words, status, message):
    done = run(*words.split(), feed=LIST)
    assert (done.returncode, done.stdout, done.stderr.count(b"\n")) == (status, b"", 1)
    assert message in done.stderr.decode()


def test_it_says_which_columns_it_uses_and_warns_if_no_key_repeats():
    log = run("--items", 5, "-", feed=b"when,key,owner,op\n1,a,x,get\n2,b,x,get\n").stderr.decode()
    assert "using column 2 'key' as the key, 4 'op' as the operation\n" in log
    assert "ignoring column 1 'when', 3 'owner'\n" in log
    assert "no key ever repeats" in log
    assert run("--items", 5, "-", feed=b"a\nb\na\n").stderr == b""
