"""The meta commands: what a random comparison with Debian's memcached cannot show."""
import re
import threading

import pytest


def test_one_client_wins_a_missing_item_and_the_others_wait(client):
    client.expect(b"mg a v N30\r\n", b"VA 0 W\r\n\r\n")
    client.expect(b"mg a v N30\r\n", b"VA 0 Z\r\n\r\n")
    client.expect(b"ms a 3\r\nnew\r\nmg a v N30\r\n", b"HD\r\nVA 3\r\nnew\r\n")


def test_a_stale_item_is_served_while_one_client_refreshes_it(client):
    client.expect(b"ms a 3\r\nold\r\nmd a I\r\n", b"HD\r\nHD\r\n")
    assert client.get(b"a") == b"old"
    client.expect(b"mg a v\r\nmg a v\r\n", b"VA 3 X W\r\nold\r\nVA 3 Z X\r\nold\r\n")
    assert client.stats()["get_hits"] == 3


def test_an_item_near_its_end_is_won_early(start):
    with start("-o", "debug_clock").connect() as client:
        client.expect(b"ms a 1 T1000\r\nx\r\nmg a R500\r\n", b"HD\r\nHD\r\n")
        client.expect(b"debugtime 600\r\n", b"OK\r\n")
        client.expect(b"mg a R500\r\nmg a R500\r\n", b"HD W\r\nHD Z\r\n")


def test_a_key_comes_back_as_it_was_stored(client):
    client.expect(b"ms YQ== 1 b k\r\nx\r\nmg a k\r\n", b"HD kYQ== b\r\nHD kYQ== b\r\n")
    client.expect(b"ms a 1 k\r\nx\r\nmg YQ== b k\r\n", b"HD ka\r\nHD ka\r\n")


def test_a_key_in_base64_never_breaks_the_line(client):
    client.expect(b"mg YQ0KYg== b k N0\r\n", b"HD kYQ0KYg== b W\r\n")


def test_quiet_commands_answer_only_what_is_unusual(client):
    client.expect(b"ms a 1 q\r\nx\r\nms a 1 q ME O1\r\ny\r\nmg b v q\r\nmg a v q O2\r\n"
                  b"md a q\r\nmn\r\n", b"NS O1\r\nVA 1 O2\r\nx\r\nMN\r\n")


def test_h_tells_whether_an_item_was_fetched_before(client):
    client.expect(b"ms a 1 q\r\nx\r\nmg a h u\r\nmg a h\r\nmg a h\r\n",
                  b"HD h0\r\nHD h0\r\nHD h1\r\n")


def test_ma_sets_the_ttl_also_when_the_number_grows(start):
    with start("-o", "debug_clock").connect() as client:
        client.expect(b"ma n N0 J9 v\r\nma n T100 v\r\n", b"VA 1\r\n9\r\nVA 2\r\n10\r\n")
        client.expect(b"debugtime 100\r\nmg n\r\n", b"OK\r\nEN\r\n")


def test_me_describes_an_item_without_fetching_it(client):
    client.expect(b"ms a 1 T1000\r\nx\r\nme b\r\n", b"HD\r\nEN\r\n")
    for _ in range(2):
        assert re.fullmatch(rb"ME a exp=(1000|9\d\d) la=\d+ cas=\d+ fetch=no cls=1 size=\d+\r\n",
                            client.ask(b"me a\r\n"))


def test_append_can_create_and_delete_can_keep_an_item(client):
    client.expect(b"ms a 2 MA N0 s\r\nab\r\nms a 1 MA N0 s\r\nc\r\n", b"HD s2\r\nHD s3\r\n")
    client.expect(b"mg a v\r\n", b"VA 3\r\nabc\r\n")
    client.expect(b"md a x\r\nmd b x\r\nmg a v\r\n", b"HD\r\nNF\r\nVA 0\r\n\r\n")
    client.expect(b"md a x I\r\nmg a s\r\n", b"HD\r\nHD s0 X W\r\n")


def test_a_bad_flag_changes_nothing(client):
    client.expect(b"ms a 1 Y5\r\nx\r\n", b"CLIENT_ERROR invalid flag\r\n")
    client.expect(b"mg a N0 O" + b"o" * 32 + b"\r\n", b"CLIENT_ERROR opaque token too long\r\n")
    client.expect(b"mg a\r\n", b"EN\r\n")


def test_md_x_counts_as_a_delete_and_an_append_that_creates_as_one_store(client):
    client.expect(b"ms a 1 MA N0\r\nx\r\nmd a x\r\nmd b x\r\n", b"HD\r\nHD\r\nNF\r\n")
    stats = client.stats()
    assert (stats["cmd_set"], stats["delete_hits"], stats["delete_misses"]) == (1, 1, 1)


@pytest.mark.parametrize("cas", [0, 77, 1 << 63, (1 << 64) - 1])
def test_E_chooses_the_cas_number_of_any_change(client, cas):
    large = b"ms a 100000 E%d\r\n" + b"x" * 100000
    changes = [b"ms a 1 E%d\r\n1", large, b"ms a 1 MA E%d\r\n1", b"ms a 1 MP N0 E%d\r\n1",
               b"ma a E%d", b"md a I E%d", b"md a x E%d", b"md a q\r\nma a N0 E%d",
               b"md a q\r\nmg a N0 E%d"]
    for change in changes:
        client.store(b"a", b"5")
        assert client.ask(change % cas + b"\r\n").startswith(b"HD"), change[:20]
        assert client.ask(b"mg a T100 c\r\n").split()[:2] == [b"HD", b"c%d" % cas], change[:20]
        client.expect(b"ms a 1 C5\r\nx\r\nms a 1 C%d E%d\r\nx\r\n" % (cas, cas), b"EX\r\nHD\r\n")
        client.expect(b"flush_all\r\nmg a\r\nms a 1 E1\r\nx\r\nmg a c E2 N0\r\n",
                      b"OK\r\nEN\r\nHD\r\nHD c1\r\n")
    assert client.ask(b"ms a 1 E18446744073709551616\r\nx\r\n").startswith(b"CLIENT_ERROR ")


@pytest.mark.parametrize("size", [1, 100000])
def test_mg_omits_a_value_that_the_client_has(client, size):
    value = b"x" * size
    client.expect(b"ms a %d E7\r\n%s\r\n" % (size, value), b"HD\r\n")
    for touch in b"", b" T0":
        client.expect(b"mg a v s C7 q%s\r\nmg a v C8%s\r\nmg b v C7\r\n" % (touch, touch),
                      b"HD s%d\r\nVA %d\r\n%s\r\nEN\r\n" % (size, size, value))
    client.expect(b"md a I E7\r\nmg a v C7\r\nmg a v C7 T-1\r\nmg a\r\n",
                  b"HD\r\nHD X W\r\nHD Z X\r\nEN\r\n")


def test_q_hides_that_ma_has_created_an_item(client):
    client.expect(b"ma a N0 J4 q\r\nma a q v\r\nma b q\r\nmg a v\r\n", b"NF\r\nVA 1\r\n5\r\n")


def test_a_mode_is_its_first_letter(client):
    client.expect(b"ms a 1 MSet\r\n5\r\nma a MDecr v\r\n", b"HD\r\nVA 1\r\n4\r\n")


def test_a_keys_cas_number_rises_whichever_worker_stores_it(start):
    server = start("-t", "4")
    clients, numbers = [server.connect() for _ in range(8)], []
    for client in clients * 2:
        numbers.append(int(client.ask(b"md a q\r\nms a 1 c\r\nx\r\n" if numbers else
                                      b"ms a 1 c\r\nx\r\n")[4:]))
    assert numbers == sorted(set(numbers))
    clients[0].expect(b"ms a 1 I C%d\r\ny\r\nmg a\r\n" % numbers[-2], b"HD\r\nHD X W\r\n")
    for client in clients:
        client.close()


@pytest.mark.parametrize("command, created", [(b"mg a T9000 N1000 t", b" W"),
                                              (b"ma a T9000 N1000 J7 D0 MD t v", b"7")])
def test_T_before_N_is_one_step(start, command, created):
    """An item that is created has the time of N, and one that is found that of T, even while
    another client keeps storing and deleting it."""
    server, rounds = start("-t", "2"), 3000
    with server.connect() as client, server.connect() as other:
        rival = threading.Thread(target=other.send,
                                 args=(b"ms a 1 q\r\n1\r\ndelete a noreply\r\n" * 10 * rounds,))
        rival.start()
        client.send((command + b"\r\ndelete a noreply\r\n") * rounds + b"mn\r\n")
        replies = b"".join(client.lines_until(b"MN\r\n"))
        rival.join()
    found = re.findall(rb" t(\d+)(?:\r\n(?=\d))?(.*)\r", replies)
    assert len(found) == rounds
    assert all((int(ttl) <= 1000) == (sign == created) for ttl, sign in found)
