#include "command/admin_stats.h"

#include "command/admin_keys.h"
#include "command/dump.h"
#include "observe/stats.h"

enum {
    /* A binary `stats sizes` is not streamed, so its worker serves no one else until it has looked
     * at every item. It is refused if there are more than this. */
    SIZES_AT_ONCE_MAX = 100000
};

static void report_reset(struct stats_registry *stats, struct report *report)
{
    (void)report;
    stats_reset(stats);
}

static void report_sizes_status(struct stats_registry *stats, struct report *report)
{
    (void)stats;
    report_text(report, "sizes_status", "enabled");
}

static const struct {
    const char *name;
    void (*report)(struct stats_registry *stats, struct report *report);
} groups[] = {
    {"", stats_general},
    {"settings", stats_settings},
    {"items", stats_items},
    {"slabs", stats_slabs},
    {"conns", stats_conns},
    {"forecast", stats_forecast},
    {"reset", report_reset},
    {"extstore", stats_segments},
    {"sizes_enable", report_sizes_status},
    {"sizes_disable", report_sizes_status},
};

static bool report_group(struct stats_registry *stats, struct word group, struct report *report)
{
    for (size_t at = 0; at < COUNT_OF(groups); at++) {
        if (admin_word_is(group, groups[at].name)) {
            groups[at].report(stats, report);
            return true;
        }
    }
    return false;
}

static void report_sizes_at_once(const struct admin *admin, struct cache_session *session,
                                 struct report *report)
{
    struct cache_stats cache;
    cache_stats(admin->cache, &cache);
    if (cache.total.items > SIZES_AT_ONCE_MAX) {
        report_text(report, "sizes_status", "error");
        report_text(report, "sizes_error", "too_many_items_use_the_text_protocol");
        return;
    }
    struct dump dump;
    struct buffer no_lines = {0};
    dump_init(&dump, admin, DUMP_SIZES);
    while (dump_continue(&dump, session, &no_lines))
        continue;
    dump_report_sizes(&dump, report);
}

bool admin_stats_binary(const struct admin *admin, struct cache_session *session, struct word group,
                        struct report *report)
{
    if (!admin_word_is(group, "sizes"))
        return report_group(admin->stats, group, report) || admin_keys_binary(admin, group, report);
    report_sizes_at_once(admin, session, report);
    return true;
}

enum admin_next admin_stats_text(struct admin_call *call)
{
    struct report report = {.emit = report_emit_line, .context = call->reply};
    if (!report_group(call->admin->stats, call->words[1], &report))
        return admin_answer(call, "ERROR");
    return admin_answer(call, admin_word_is(call->words[1], "reset") ? "RESET" : "END");
}
