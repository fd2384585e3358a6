"""The status page, in a real browser. The tests own the page's clock, so its rates are exact and no
test waits for its timer."""
import json
import os
import re
import shutil
import socket
import time

import pytest
from browser import Browser, Tab
from harness import SANITIZER, free_port, wait_until

pytestmark = [
    pytest.mark.skipif(bool(SANITIZER), reason="this tests the page, not the daemon's C"),
    pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("NBQ_REQUIRE_BROWSER"),
                       reason="needs chromium"),
]

# `idle` settles when the page has finished a poll and set its timer. expire() times a fetch out.
FAKE_CLOCK = """{
  let now = new Date(2030, 0, 1, 12, 0, 0).getTime(), settle, due;
  const expectPoll = () => window.idle = new Promise(resolve => settle = resolve);
  expectPoll();
  Date.now = () => now;
  window.setTimeout = action => { due = action; settle(); };
  window.advance = seconds => { now += 1000 * seconds; expectPoll(); due(); return idle; };
  AbortSignal.timeout = () => {
    const controller = new AbortController();
    window.expire = () => controller.abort();
    return controller.signal;
  };
}"""
MARKUP = b"<img/src=x/onerror=document.title='owned'>"


class Page(Tab):
    def visit(self, port):
        self.emulate(1200)
        self.open(f"http://127.0.0.1:{port}/", FAKE_CLOCK)
        self.run("idle")

    def advance(self, seconds):
        """Lets the time pass, and the page poll once."""
        self.run(f"advance({seconds})")

    def rows(self, section):
        return self.each(f"{section} tbody tr", "[...e.cells].map(cell => cell.textContent)")

    def warnings(self):
        """Each as its title, its count, and whether it is marked as rising."""
        return self.each("#warnings li", "[e.querySelector('span').textContent, "
                         "e.querySelector('b').textContent, e.className == 'rising']")

    def curve(self, graph):
        """The runs of a graph's first line, with each point's height as a share of the axis."""
        bottom, _, top = self.each(f"{graph} line:not(.mark)", "e.y1.baseVal.value")
        path = self.each(f"{graph} .curve", "e.getAttribute('d')")[-1]
        return [[round((bottom - float(y)) / (bottom - top), 2)
                 for y in re.findall(r",([\d.]+)", run.split("L")[1])]
                for run in path.split("M")[1:]]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    running = Browser(tmp_path_factory.mktemp("browser"))
    yield running
    running.close()


@pytest.fixture
def page(browser):
    tab = Page(browser)
    yield tab
    tab.close()
    errors, browser.errors = browser.errors, []
    assert errors == []


@pytest.fixture
def serve(start):
    """serve(*flags) starts a daemon, always with the same address for the page."""
    port = free_port()

    def start_server(*flags):
        server = start("--metrics", f"127.0.0.1:{port}", *flags)
        server.web = port
        server.stats()  # once this is answered, so is HTTP
        return server
    return start_server


def read(server, hits, misses):
    with server.connect() as client:
        client.store(b"key", b"value")
        client.send(b"get" + b" key" * hits + b" absent" * misses + b"\r\n")
        client.lines_until(b"END\r\n")


def test_it_names_the_host_and_polls_by_itself(serve, page):
    server = serve()
    page.open(f"http://127.0.0.1:{server.web}/")
    wait_until(lambda: page.texts("#hits .note"), "the first poll")
    assert page.text("h1") == f"{socket.gethostname()} 127.0.0.1:{server.port}"
    read(server, 1, 3)
    wait_until(lambda: page.text("#hits .note") == "25.0% overall", "another poll")


def test_graphs_have_the_rates_with_axes_and_a_span(serve, page):
    server = serve()
    page.visit(server.web)
    for hits, misses in (30, 10), (10, 10):
        read(server, hits, misses)
        page.advance(10)
    assert page.text("#hits .figure") == "50.0%"
    assert page.curve("#hits") == [[0.75, 0.5]]
    assert page.texts("#hits .y") == ["0%", "50%", "100%"]
    assert page.texts("#commands li") == ["2 gets", "0.1 sets", "0 others"]
    assert (page.curve("#commands"), page.texts("#commands .y")) == ([[1, 0.5]], ["0", "2", "4"])
    assert page.texts("#connections li")[1] == "0.1 new a second"
    assert page.texts("#hits .x") == ["12:00", "11:59", "11:58", "11:57", "11:56"]

    page.run("""const box = document.querySelector('#hits .curve').getBoundingClientRect();
        document.querySelector('#hits svg')
            .dispatchEvent(new PointerEvent('pointermove', {clientX: box.left}))""")
    assert page.texts("#hits p span") == ["75.0%", "at 12:00:10"]

    page.each("nav button:nth-child(3)", "e.click()")
    assert page.text("[aria-pressed=true]") == "1 h"
    assert page.texts("#commands .x") == ["11:45", "11:30", "11:15"]
    assert page.curve("#hits") == [[0.67]]  # one coarser point, with 40 hits in 60 gets
    read(server, 1, 0)
    page.advance(4000)
    assert page.curve("#hits") == []


def test_classes_and_evictions_agree_with_stats(serve, page):
    server = serve("-m", 8)
    page.visit(server.web)
    with server.connect() as client:
        for number in range(100):
            client.store(b"large:%d" % number, bytes(100_000))
        client.store(b"key", bytes(65))  # 80 bytes with its key and header
        for _ in range(20):
            client.get(b"key")
    before = server.stats()  # the daemon may go on evicting in the background
    page.advance(10)
    after = server.stats()
    small, large = page.rows("#classes")
    assert (small[0], small[2], small[5], small[6]) == ("up to 128 B", "1", "37.5%", "2")
    assert large[0] == "about 97.7 KB, in pieces"
    for rate in page.text("#evictions .figure"), large[8]:
        assert 0 < before["evictions"] <= round(10 * float(rate)) <= after["evictions"]


def test_the_forecast_is_a_curve_with_its_advice(serve, page):
    server = serve("-m", 64)
    page.visit(server.web)
    assert page.text("#advice") == "the sample is too small to tell"
    assert page.texts("#curve") == []

    # Known figures go into the daemon's own lines.
    figures = {"memory_25": 0.6, "memory_50": 0.4, "memory_100": 0.2, "memory_200": 0.1,
               "memory_400": 0.08, "policy_nbq-adaptive": 0.19, "factor_1.08": 0.15}
    page.run("""const real = fetch, figures = %s;
        fetch = async path => path != 'metrics' ? real(path) :
            new Response((await (await real(path)).text())
                .replace(/^(\\w+_miss_ratio{settings="(.*)"}) .*/gm,
                         (_, name, settings) => `${name} ${figures[settings]}`)
                .replace(/^(\\w+_sampled_reads_total) .*/m, '$1 5000')
                .replace(/# advice: .*/, '# advice: <b>buy</b> more'))""" % json.dumps(figures))
    page.advance(1)
    assert page.text("#advice") == "<b>buy</b> more"
    assert page.texts("#curve .x") == ["16 MB", "32 MB", "64 MB (now)", "128 MB", "256 MB"]
    assert page.texts("#curve .y") == ["0%", "40%", "80%"]
    assert page.curve("#curve") == [pytest.approx([0.75, 0.5, 0.25, 0.125, 0.1], abs=0.01)]
    assert page.texts("#curve li") == [
        "20.0% as it is", "19.0% with --policy nbq-adaptive", "15.0% with -f 1.08"]


def test_a_disk_tier_has_graphs_and_warnings(serve, page, tmp_path):
    server = serve("-m", 16, "-o", f"ext_path={tmp_path}/tier:128m")
    page.visit(server.web)
    with server.connect() as client:
        for number in range(300):
            client.store(b"large:%d" % number, bytes(100_000))
        for number in range(20):
            client.get(b"large:%d" % number)
        hits = client.stats()["get_extstore"]
    page.advance(10)
    assert hits > 0 and page.text("#disk-hits .figure") == f"{hits / 10:g}"
    assert page.texts("#disk-space .y") == ["0 B", "64 MB", "128 MB"]
    assert re.fullmatch(r"[\d.]+ [KM]B written", page.texts("#disk-traffic li")[1])
    assert "on disk, 32 B in memory" in page.texts("#classes td")
    assert page.text("#advice").startswith("there is no forecast") and page.texts("#curve") == []
    assert ["Disk errors", "none"] in page.rows("#at-zero")


def test_a_warning_is_marked_while_it_rises(serve, page):
    server = serve()
    page.visit(server.web)
    assert page.warnings() == [] and ["Refusals", "none"] in page.rows("#at-zero")
    assert "Disk" not in " ".join(page.texts("h2, td"))
    with server.connect() as client:
        assert b"too large" in client.set(b"key", bytes(2 << 20))
    page.advance(1)
    assert page.warnings() == [["Values too large", "1", True]]
    assert "Refusals" not in page.text("#at-zero") and page.run("document.title").startswith("(!)")
    page.advance(61)
    assert page.warnings() == [["Values too large", "1", False]]


def test_a_reset_a_silence_and_a_restart_leave_gaps(serve, page):
    def poll_after(hits, misses):
        read(server, hits, misses)
        page.advance(30)

    server, started = serve(), time.time()
    page.visit(server.web)
    poll_after(50, 50)
    with server.connect() as client:
        client.expect(b"stats reset\r\n", b"RESET\r\n")
    poll_after(1, 0)
    assert (page.texts("#hits .cause"), page.text("#commands .figure")) == (["reset"], "–")
    poll_after(1, 3)

    with server.suspended():
        page.run("advance(5), expire(), idle")
    assert page.text("#state") == "no answer; figures from 12:01:30"
    assert page.text("#hits .figure") == "–" and page.run("document.title").startswith("(down)")
    poll_after(1, 0)
    assert page.text("#state") == "live"
    poll_after(3, 1)

    server.stop()
    page.advance(5)
    assert page.text("#state").startswith("no answer") and page.texts(".keys") == []
    wait_until(lambda: time.time() > started + 1.1, "a second that tells the two starts apart")
    server = serve("--metrics-keys")
    poll_after(1, 0)
    poll_after(1, 0)
    assert page.texts("#hits .cause") == ["restart", "reset"]
    assert page.curve("#hits") == [[0.5], [0.25], [0.75], [1]]
    assert page.text("#addresses") == f"127.0.0.1:{server.port}" and len(page.texts(".keys")) == 3


def test_a_restart_into_less_memory_shows_its_loss_once(serve, page, tmp_path):
    server = serve("-m", 16, "-e", tmp_path / "cache")
    with server.connect() as client:
        for number in range(120):
            client.store(b"large:%d" % number, bytes(100_000))
    page.visit(server.web)
    page.advance(10)
    server.stop()
    server = serve("-m", 8, "-e", tmp_path / "cache")
    page.advance(100)
    lost = str(server.stats()["restart_dropped_items"])
    assert page.texts("#memory .y")[-1] == "16 MB"  # the earlier points are not cut off
    read(server, 9, 0)
    page.advance(100)
    with server.connect() as client:
        client.expect(b"stats reset\r\n", b"RESET\r\n")
    page.advance(1)
    assert page.warnings() == [["Items lost in the restart", lost, False]]


def test_keys_stay_text_and_fit_a_phone_in_both_schemes(serve, page):
    server = serve("--metrics-keys", "-D", ":")
    key = MARKUP + b":" + b"w" * 200
    with server.connect() as client:
        client.store(key, bytes(100_000))
        client.get(key)
    page.visit(server.web)
    page.advance(1)
    prefix = "%3Cimg/src=x/onerror=document.title=%27owned%27%3E"
    assert page.rows("#hot-requests")[0][::2] == [f"{prefix}:{'w' * 200}", "100.0%"]
    assert page.rows("#prefixes") == [[prefix, "1", "100.0%", "1", "0"]]

    # The daemon escapes keys, but the page does not rely on that.
    page.run("""const real = fetch;
        fetch = async path => path == 'metrics' ? real(path) :
            new Response(decodeURIComponent(await (await real(path)).text()))""")
    page.advance(10)
    assert page.rows("#hot-bytes")[0][0] == key.decode()
    assert page.rows("#prefixes")[0][0] == MARKUP.decode()
    assert page.run("document.images.length") == 0

    colours = set()
    for width, scheme in (320, "light"), (700, "dark"):
        page.emulate(width, scheme)
        page.advance(1)
        assert not any(page.each("html, section", "e.scrollWidth > e.clientWidth && [e.id]"))
        colours.add(page.run("getComputedStyle(document.body).backgroundColor"))
    assert len(colours) == 2
