/* What the executor promises the workers: bounded turns, and no harm between clients. */
#include "support/suite.h"
#include "unit/command/rig.h"

static struct rig rig;
static struct rig_client clients[EXECUTOR_EXCHANGES_MAX];
static struct rig_client *const client = &clients[0];

static void setup(void)
{
    rig_init(&rig);
    rig_open(&rig);
    for (size_t at = 0; at < COUNT_OF(clients); at++)
        clients[at] = rig_connect(&rig);
}

static void teardown(void)
{
    for (size_t at = 0; at < COUNT_OF(clients); at++)
        rig_disconnect(&clients[at]);
    ck_assert_pstr_eq(cache_audit(rig.server.cache), NULL);
    rig_close(&rig);
}

static void queue(struct rig_client *to, const char *text, size_t times)
{
    while (times--)
        buffer_append_text(&to->held, text);
}

static void expect_replies(struct rig_client *from, const char *replies)
{
    buffer_append(&from->replies, "", 1);
    ck_assert_str_eq(from->replies.bytes, replies);
    from->replies.length = 0;
}

static void expect(const char *requests, const char *replies)
{
    rig_send(&rig, client, requests, strlen(requests));
    expect_replies(client, replies);
}

START_TEST(each_client_of_a_run_gets_its_own_replies)
{
    for (size_t at = 0; at < COUNT_OF(clients); at++) /* every third has no whole request */
        buffer_printf(&clients[at].held, at % 3 ? "ma n N0 J1 v O%zu\r\nge" : "ge", at);
    rig_run(&rig, clients, COUNT_OF(clients));
    for (size_t at = 0, count = 0; at < COUNT_OF(clients); at++) {
        char reply[64] = "";
        if (at % 3 && ++count)
            sprintf(reply, "VA %d O%zu\r\n%zu\r\n", count < 10 ? 1 : 2, at, count);
        expect_replies(&clients[at], reply);
        ck_assert_uint_eq(clients[at].held.length, 2);
        ck_assert_int_eq(clients[at].next, EXCHANGE_READ);
    }
}
END_TEST

START_TEST(a_deep_pipeline_takes_bounded_turns_and_loses_nothing)
{
    static const size_t sizes[] = {100, 3000, 20000, 70000, 500000};
    size_t size = sizes[_i], gets = 8000000 / (size + 4000), turns = 0, total = 0;
    rig_store(&rig, "a", size);
    queue(client, "get a a\r\n", gets / 2);
    queue(client, "set b 0 0 2000000\r\n", 1); /* the parser, running ahead, starts to skip */
    do {
        queue(&clients[1], "mn\r\n", 1);
        rig_run(&rig, clients, 2);
        expect_replies(&clients[1], "MN\r\n");
        size_t bound = size < 4000 ? EXECUTOR_REPLY_BYTES : EXECUTOR_PINNED_BYTES;
        ck_assert_uint_le(client->replies.length, bound + size + 1000);
        total += client->replies.length;
        client->replies.length = 0;
        turns++;
    } while (client->next == EXCHANGE_RESUME);
    size_t hit = (size_t)snprintf(NULL, 0, "VALUE a 0 %zu\r\n\r\n", size) + size;
    ck_assert_uint_eq(total, gets / 2 * (2 * hit + strlen("END\r\n")) +
                                 strlen("SERVER_ERROR object too large for cache\r\n"));
    ck_assert_uint_eq(executor_counter(rig.executor, EXECUTOR_CONN_YIELDS), turns - 1);
}
END_TEST

START_TEST(requests_without_replies_take_turns_too)
{
    queue(client, "delete a noreply\r\n", 5000);
    queue(&clients[1], "get", 1);
    queue(&clients[1], " missing", 5000);
    queue(&clients[1], "\r\n", 1);
    rig_run(&rig, clients, 2);
    for (size_t at = 0; at < 2; at++) {
        ck_assert_int_eq(clients[at].next, EXCHANGE_RESUME);
        ck_assert_uint_gt(clients[at].held.length, 30000);
    }
}
END_TEST

START_TEST(appends_take_short_turns_because_each_may_copy_a_large_value)
{
    queue(client, "append a 0 0 1\r\nx\r\n", 100);
    rig_run(&rig, client, 1);
    ck_assert_uint_eq(client->replies.length, 64 * strlen("NOT_STORED\r\n"));
    ck_assert_int_eq(client->next, EXCHANGE_RESUME);
}
END_TEST

START_TEST(a_value_that_is_too_large_is_never_held)
{
    expect("set a 0 0 2000000\r\nxxxx", "SERVER_ERROR object too large for cache\r\n");
    ck_assert_uint_eq(client->held.length + client->wanted, 0);
}
END_TEST

START_TEST(an_upload_that_is_given_up_is_skipped_and_drops_the_old_value)
{
    expect("set a 0 0 1\r\nx\r\nset a 0 0 12\r\n12345", "STORED\r\n");
    dialogue_refuse_unfinished(client->dialogue);
    expect("", "SERVER_ERROR out of memory storing object\r\n");
    ck_assert_uint_eq(client->held.length, 0);
    expect("get a\r\n\r\nget a\r\nset a 0 0 2\r\nx", "END\r\n");
    expect("y\r\n", "STORED\r\n");
}
END_TEST

START_TEST(a_list_of_keys_that_is_given_up_is_skipped)
{
    expect("gets a b c", "");
    dialogue_refuse_unfinished(client->dialogue);
    expect("", "SERVER_ERROR out of memory reading request\r\n");
    ck_assert_uint_eq(client->held.length, 0);
    expect(" d e\r\nmn\r\n", "MN\r\n");
}
END_TEST

START_TEST(commands_behind_a_long_reply_wait_for_its_end)
{
    rig_store(&rig, "a", 1);
    rig_send(&rig, client, "lru_crawler metadump all\r\nmn\r\n", 30);
    ck_assert_mem_eq(client->replies.bytes, "key=a ", 6);
    ck_assert_mem_eq(client->replies.bytes + client->replies.length - 9, "END\r\nMN\r\n", 9);
}
END_TEST

START_TEST(a_reply_without_memory_closes_only_its_client)
{
    rig_store(&rig, "a", 100000);
    queue(client, "get a\r\n", 1);
    queue(&clients[1], "mn\r\n", 1);
    struct exchange exchanges[2];
    for (size_t at = 0; at < 2; at++)
        exchanges[at] = (struct exchange){clients[at].dialogue, clients[at].held.bytes,
                                          .input_length = clients[at].held.length};
    rig.output.splice_count = 0;
    rig.output.bytes.failed = true; /* as when it could not grow during the first turn */
    executor_run(rig.executor, exchanges, 2, &rig.output);
    ck_assert_int_eq(exchanges[0].next, EXCHANGE_CLOSE);
    ck_assert_int_eq(exchanges[1].next, EXCHANGE_READ);
    ck_assert(exchanges[0].reply_lost && !exchanges[1].reply_lost);
    ck_assert_uint_eq(rig.output.splice_count, 0);
    ck_assert_uint_eq(rig.output.bytes.length, 4);
    ck_assert_mem_eq(rig.output.bytes.bytes + exchanges[1].reply_begin, "MN\r\n", 4);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("executor");
    TCase *tests = suite_add_case(suite, "turns");
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, each_client_of_a_run_gets_its_own_replies);
    tcase_add_loop_test(tests, a_deep_pipeline_takes_bounded_turns_and_loses_nothing, 0, 5);
    tcase_add_test(tests, requests_without_replies_take_turns_too);
    tcase_add_test(tests, appends_take_short_turns_because_each_may_copy_a_large_value);
    tcase_add_test(tests, a_value_that_is_too_large_is_never_held);
    tcase_add_test(tests, an_upload_that_is_given_up_is_skipped_and_drops_the_old_value);
    tcase_add_test(tests, a_list_of_keys_that_is_given_up_is_skipped);
    tcase_add_test(tests, commands_behind_a_long_reply_wait_for_its_end);
    tcase_add_test(tests, a_reply_without_memory_closes_only_its_client);
    return suite;
}
