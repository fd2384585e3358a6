"""The meta commands: what a random comparison with memcached 1.6.18 cannot show."""
import re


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


def test_flags_of_newer_clients_work(client):
    client.expect(b"ms a 2 MA N0 s\r\nab\r\nms a 1 MA N0 s\r\nc\r\n", b"HD s2\r\nHD s3\r\n")
    client.expect(b"mg a v\r\n", b"VA 3\r\nabc\r\n")
    client.expect(b"md a x\r\nmd b x\r\nmg a v\r\n", b"HD\r\nNF\r\nVA 0\r\n\r\n")
    client.expect(b"md a x I\r\nmg a s\r\n", b"HD\r\nHD s0 X W\r\n")


def test_a_bad_flag_changes_nothing(client):
    client.expect(b"ms a 1 Y5\r\nx\r\n", b"CLIENT_ERROR invalid flag\r\n")
    client.expect(b"mg a N0 O" + b"o" * 32 + b"\r\n", b"CLIENT_ERROR opaque token too long\r\n")
    client.expect(b"mg a\r\n", b"EN\r\n")
