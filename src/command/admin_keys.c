#include "command/admin_keys.h"

#include "base/failure.h"
#include "observe/key_reports.h"
#include "observe/stats.h"

enum admin_next admin_keys_hot(struct admin_call *call)
{
    if (call->admin->settings->dump_disabled)
        return admin_answer(call, "CLIENT_ERROR stats hotkeys not allowed");
    if (call->count != 2)
        return admin_answer(call, "CLIENT_ERROR usage: stats hotkeys");
    size_t start = call->reply->length;
    struct report report = {.emit = report_emit_line, .context = call->reply};
    if (key_reports_hot(stats_hot_keys(call->admin->stats), &report))
        return admin_answer(call, "END");
    call->reply->length = start;
    return admin_answer(call, "SERVER_ERROR out of memory");
}

enum admin_next admin_keys_detail(struct admin_call *call)
{
    struct prefixes *prefixes = stats_prefixes(call->admin->stats);
    if (call->admin->settings->dump_disabled)
        return admin_answer(call, "CLIENT_ERROR stats detail not allowed");
    if (admin_word_is(call->words[2], "dump")) {
        key_reports_prefixes(prefixes, call->reply);
        return ADMIN_DONE;
    }
    bool on = admin_word_is(call->words[2], "on");
    if (!on && !admin_word_is(call->words[2], "off"))
        return admin_answer(call, "CLIENT_ERROR usage: stats detail on|off|dump");
    prefixes_enable(prefixes, on);
    return admin_answer(call, "OK");
}

/* memcached sends the whole text reply as the value of one statistic. */
static bool report_detail(struct prefixes *prefixes, struct report *report)
{
    struct buffer lines = {0};
    key_reports_prefixes(prefixes, &lines);
    const char *text = failure_text(&lines);
    bool complete = !lines.failed;
    if (complete)
        report_text(report, "detailed", text);
    buffer_free(&lines);
    return complete;
}

bool admin_keys_binary(const struct admin *admin, struct word group, struct report *report)
{
    struct prefixes *prefixes = stats_prefixes(admin->stats);
    if (admin->settings->dump_disabled)
        return false;
    bool complete = true;
    if (admin_word_is(group, "hotkeys"))
        complete = key_reports_hot(stats_hot_keys(admin->stats), report);
    else if (admin_word_is(group, "detail dump"))
        complete = report_detail(prefixes, report);
    else if (admin_word_is(group, "detail on"))
        prefixes_enable(prefixes, true);
    else if (admin_word_is(group, "detail off"))
        prefixes_enable(prefixes, false);
    else
        return false;
    if (!complete)
        report_text(report, "error", "out_of_memory");
    return true;
}
