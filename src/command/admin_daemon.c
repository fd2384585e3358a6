#include "command/admin_daemon.h"

#include <assert.h>
#include <inttypes.h>

#include "base/failure.h"
#include "base/log.h"
#include "observe/escape.h"

enum {
    DEBUG_TIME_MAX = 1 << 30 /* seconds in all, so that the cache's 32-bit time cannot wrap */
};

enum admin_next admin_daemon_memlimit(struct admin_call *call)
{
    uint64_t megabytes, least = (cache_least_limit(call->admin->cache) + (1 << 20) - 1) >> 20;
    if (!admin_word_to_number(call->words[1], &megabytes))
        return admin_answer(call, "ERROR");
    if (megabytes < least) {
        buffer_printf(call->reply,
                      "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than %" PRIu64 "m\r\n",
                      least);
        return ADMIN_DONE;
    }
    if (megabytes > UINT32_MAX || !cache_set_limit(call->admin->cache, megabytes << 20))
        return admin_answer(call, "MEMLIMIT_ADJUST_FAILED more than this machine has or ulimit -v "
                                  "allows; the value is megabytes, not bytes");
    log_line(LOG_VERBOSE, "the memory limit is now %" PRIu64 " MB", megabytes);
    return admin_answer(call, "OK");
}

enum admin_next admin_daemon_automove(struct admin_call *call)
{
    return admin_answer(call, admin_word_is(call->words[2], "1")
                                  ? "OK"
                                  : "ERROR not supported: pages always follow demand (automove 1)");
}

enum admin_next admin_daemon_refresh_certs(struct admin_call *call)
{
    if (!call->admin->refresh_certs)
        return admin_answer(call, "ERROR TLS is not enabled");
    struct buffer error = {0};
    if (call->admin->refresh_certs(call->admin->context, &error)) {
        admin_answer(call, "OK");
    } else {
        const char *cause = failure_text(&error);
        log_line(LOG_ALWAYS, "refresh_certs keeps the old certificates: %s", cause);
        buffer_append_text(call->reply, "ERROR ");
        escape_controls(call->reply, cause, strlen(cause), true);
        admin_answer(call, "");
    }
    buffer_free(&error);
    return ADMIN_DONE;
}

enum admin_next admin_daemon_shutdown(struct admin_call *call)
{
    if (!call->admin->settings->shutdown_enabled)
        return admin_answer(call, "SERVER_ERROR: shutdown not enabled");
    if (call->count > 2 || (call->count == 2 && !admin_word_is(call->words[1], "graceful")))
        return admin_answer(call, "CLIENT_ERROR invalid shutdown mode");
    assert(call->admin->shut_down);
    call->admin->shut_down(call->admin->context);
    return ADMIN_CLOSE;
}

enum admin_next admin_daemon_debugtime(struct admin_call *call)
{
    const struct admin *admin = call->admin;
    uint64_t seconds;
    if (!admin->settings->debug_clock)
        return ADMIN_UNKNOWN;
    if (call->count != 2 || !admin_word_to_number(call->words[1], &seconds) ||
        seconds > DEBUG_TIME_MAX ||
        seconds + clock_elapsed(admin->clock) / NANOS_PER_SECOND > DEBUG_TIME_MAX)
        return admin_answer(call, "CLIENT_ERROR usage: debugtime SECONDS, up to 34 years in all");
    clock_advance(admin->clock, (int64_t)seconds * NANOS_PER_SECOND);
    cache_tick(admin->cache);
    return admin_answer(call, "OK");
}
