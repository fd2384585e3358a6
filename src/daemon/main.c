#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>

#include "base/failure.h"
#include "base/log.h"
#include "config/arguments.h"
#include "config/describe.h"
#include "daemon/background.h"
#include "daemon/daemon.h"
#include "protocol/request.h"

#ifdef HAVE_JEMALLOC
#include <jemalloc/jemalloc.h>

/* What jemalloc keeps for later is resident, and so is taken from the items. Two arenas are enough
 * for the little that is allocated here, and freed pages go back to the system within a second.
 * Not at once: each large buffer would then be faulted in anew. */
const char *malloc_conf = "narenas:2,dirty_decay_ms:1000,muzzy_decay_ms:0,thp:never";
#endif

static const char libraries[] =
    "nbqcached links with these libraries, whose packages hold their licences:\n"
    "libevent (BSD), jemalloc (BSD), hwloc (BSD), xxHash (BSD), liburing (MIT),\n"
    "OpenSSL (Apache 2.0) and libsystemd (LGPL 2.1).\n";

/* Scripts read the second word, of -V or of -h, to learn which flags they may pass. */
static const char memcached_version[] = "memcached " PROTOCOL_LEVEL " (" PACKAGE_STRING ")\n";

static bool act(struct options *options, struct buffer *error)
{
    struct buffer text = {0};
    switch (options->action) {
    case OPTIONS_SERVE:
        return daemon_run(options, error);
    case OPTIONS_CHECK:
        if (!daemon_run(options, error))
            return false;
        buffer_append_text(&text, "nbqcached: the configuration is valid\n");
        break;
    case OPTIONS_HELP:
        if (options->as_memcached)
            buffer_append_text(&text, memcached_version);
        describe_help(&text);
        break;
    case OPTIONS_VERSION:
        buffer_append_text(&text, options->as_memcached ? memcached_version : PACKAGE_STRING "\n");
        break;
    case OPTIONS_LIBRARIES:
        buffer_append_text(&text, libraries);
        break;
    }
    /* A reader that has seen enough, such as head, is no cause for a message. */
    signal(SIGPIPE, SIG_DFL);
    bool printed = !text.failed && fwrite(text.bytes, text.length, 1, stdout) && !fflush(stdout);
    buffer_free(&text);
    return printed || FAIL(error, "cannot write to standard output");
}

int main(int argc, char **argv)
{
    background_fill_streams();
    signal(SIGPIPE, SIG_IGN);

    struct options options;
    struct buffer error = {0};
    options_init(&options);
    int status = EX_USAGE;
    if (arguments_parse(&options, argc, argv, &error)) {
        store_relaxed(&log_verbosity, options.verbosity);
        status = act(&options, &error) ? EXIT_SUCCESS : EXIT_FAILURE;
    }
    if (status != EXIT_SUCCESS && (error.length || error.failed))
        log_line(LOG_ALWAYS, "%s", failure_text(&error));
    buffer_free(&error);
    options_free(&options);
    return status;
}
