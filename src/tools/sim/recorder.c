#include "tools/sim/recorder.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "tools/sim/scratch.h"
#include "tools/workload/dialog.h"
#include "tools/workload/pairs.h"
#include "tools/workload/progress.h"

enum {
    BLOCK_SIZE = 256 << 10,
    POLL_MILLIS = 100,
};

struct server_counts {
    bool is_nbqcached;
    uint64_t lost; /* by all of its watchers, since it started */
};

struct recorder {
    const struct settings *settings;
    struct endpoint endpoint;
    struct fault *fault;
    int fd;
    uint64_t events, skipped;
    size_t held; /* the start of a line, at the start of the block */
    char block[BLOCK_SIZE];
};

static volatile sig_atomic_t interrupted;

static void on_interrupt(int number)
{
    interrupted = number;
}

static bool connect_to_server(struct recorder *recorder, struct transport *transport,
                              struct fault *fault)
{
    return transport_open(transport, &recorder->endpoint, fault) &&
           dialog_log_in(transport, &recorder->settings->server, false, fault);
}

static bool ask(const struct recorder *recorder, struct transport *transport, const char *request,
                char *reply, size_t room, struct fault *fault)
{
    double timeout = recorder->settings->server.timeout;
    if (!dialog_send(transport, request, strlen(request), timeout, fault) ||
        !dialog_read_line(transport, reply, room, timeout, fault))
        return false;
    return !strstr(reply, "unauthenticated") || fault_set(fault, "it needs a login: give --user");
}

static bool read_counts(struct recorder *recorder, struct server_counts *counts,
                        struct fault *fault)
{
    *counts = (struct server_counts){0};
    struct transport transport;
    char line[200];
    bool read = connect_to_server(recorder, &transport, fault) &&
                ask(recorder, &transport, "stats\r\n", line, sizeof line, fault);
    while (read && !strncmp(line, "STAT ", strlen("STAT "))) {
        counts->is_nbqcached |= strstr(line, " nbqcached_version ") != NULL;
        if (strstr(line, " log_worker_dropped ") || strstr(line, " log_watcher_skipped "))
            counts->lost += strtoull(strrchr(line, ' '), NULL, 10);
        read = dialog_read_line(&transport, line, sizeof line, recorder->settings->server.timeout,
                                fault);
    }
    transport_close(&transport);
    return read;
}

static bool start_watch(struct recorder *recorder, struct transport *transport)
{
    char reply[200];
    if (!connect_to_server(recorder, transport, recorder->fault) ||
        !ask(recorder, transport, "watch fetchers mutations deletions\r\n", reply, sizeof reply,
             recorder->fault))
        return false;
    if (!strcmp(reply, "OK"))
        return true;
    if (!ask(recorder, transport, "watch fetchers mutations\r\n", reply, sizeof reply,
             recorder->fault))
        return false;
    if (strcmp(reply, "OK") != 0)
        return fault_set(recorder->fault, "it answers watch with '%s'; was it started with -W?",
                         reply);
    log_line(LOG_ALWAYS, "this server is too old to report deletes, so the trace has none");
    return true;
}

/* Counts and saves the whole lines in the block, and keeps the rest for the next call. */
static bool save_lines(struct recorder *recorder, size_t length)
{
    const char *at = recorder->block, *end = at + length;
    for (const char *stop; (stop = memchr(at, '\n', (size_t)(end - at))); at = stop + 1) {
        int64_t skipped;
        struct span line = {at, (size_t)(stop - at)};
        if (pairs_starts(line, "skipped=") && pairs_number(line, "skipped", &skipped))
            recorder->skipped += (uint64_t)skipped;
        else
            recorder->events++;
    }
    for (const char *from = recorder->block; from < at;) {
        ssize_t written = write(recorder->fd, from, (size_t)(at - from));
        if (written < 0)
            return fault_set(recorder->fault,
                             "cannot keep the recording: %s; give --record a file elsewhere, or "
                             "lower --duration",
                             strerror(errno));
        from += written;
    }
    recorder->held = (size_t)(end - at);
    memmove(recorder->block, at, recorder->held);
    return recorder->held < BLOCK_SIZE || fault_set(recorder->fault, "it sends no lines");
}

/* A connection that ends early is logged, and what came until then is kept. */
static bool follow_watch(struct recorder *recorder, struct transport *transport, double *seconds)
{
    double duration = recorder->settings->duration, shown = 0;
    int64_t start = clock_precise();
    struct fault broken = {0};
    bool saved = true;
    while (saved && !interrupted &&
           (*seconds = (double)(clock_precise() - start) / NANOS_PER_SECOND) < duration) {
        ssize_t got = transport_receive(transport, recorder->block + recorder->held,
                                        BLOCK_SIZE - recorder->held, &broken);
        if (got < 0)
            break;
        if (got)
            saved = save_lines(recorder, recorder->held + (size_t)got);
        else
            poll(&(struct pollfd){transport->fd, POLLIN, 0}, 1, POLL_MILLIS);
        if (*seconds >= shown + POLL_MILLIS / 1000.0) {
            shown = *seconds;
            progress_show(shown / duration, "recording: %" PRIu64 " events", recorder->events);
        }
    }
    progress_clear();
    if (fault_is_set(&broken))
        log_line(LOG_ALWAYS, "the recording ended early: %s", broken.text);
    return saved;
}

static void log_outcome(struct recorder *recorder, const struct server_counts *before,
                        double seconds)
{
    /* The server also counts what it lost without telling the watcher. */
    struct server_counts after;
    uint64_t lost = recorder->skipped;
    if (read_counts(recorder, &after, &(struct fault){0}) && after.lost > before->lost)
        lost = MAX_OF(lost, after.lost - before->lost);
    log_line(LOG_ALWAYS,
             "recorded %" PRIu64 " events in %.1f s; the watcher lost %" PRIu64 " (%.1f%%)",
             recorder->events, seconds, lost,
             lost ? 100.0 * (double)lost / (double)(lost + recorder->events) : 0);
}

static bool open_file(struct recorder *recorder)
{
    const char *path = recorder->settings->record;
    if (!path)
        return (recorder->fd = scratch_open(recorder->fault)) >= 0;
    /* It will hold the clients' keys. */
    recorder->fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    return recorder->fd >= 0 ||
           fault_set(recorder->fault, "--record %s: %s", path, strerror(errno));
}

int recorder_record(struct settings *settings, struct fault *fault)
{
    struct recorder *recorder = calloc(1, sizeof *recorder);
    if (!recorder) {
        fault_record(fault, "out of memory");
        return -1;
    }
    recorder->settings = settings;
    recorder->fault = fault;
    recorder->fd = -1;
    struct transport transport = {.fd = -1};
    struct server_counts before = {0};
    double seconds = 0;
    signal(SIGPIPE, SIG_IGN);
    bool recorded = endpoint_open(&recorder->endpoint, &settings->server, fault) &&
                    read_counts(recorder, &before, fault) && start_watch(recorder, &transport) &&
                    open_file(recorder);
    if (recorded) {
        sigaction(SIGINT, &(struct sigaction){.sa_handler = on_interrupt}, NULL);
        recorded = follow_watch(recorder, &transport, &seconds);
        signal(SIGINT, SIG_DFL);
    }
    transport_close(&transport);
    if (recorded) {
        log_outcome(recorder, &before, seconds);
        recorded = recorder->events || fault_set(fault, "it had no traffic; raise --duration");
    }
    signal(SIGPIPE, SIG_DFL);
    settings->trace.format = before.is_nbqcached ? TRACE_WATCH : TRACE_MEMCACHED_WATCH;
    endpoint_close(&recorder->endpoint);
    int fd = recorder->fd;
    /* An empty file would only be in the way of the next try. */
    if (fd >= 0 && settings->record && !recorder->events)
        unlink(settings->record);
    free(recorder);
    if (recorded && lseek(fd, 0, SEEK_SET) == 0)
        return fd;
    if (fd >= 0)
        close(fd);
    return -1;
}
