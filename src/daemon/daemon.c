#include "daemon/daemon.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "daemon/process.h"
#include "net/listeners.h"
#include "net/metrics.h"
#include "net/workers.h"

/* Resident memory that the process gains after its size is measured: code that has not run yet,
 * and a worker's stack, buffers and rings. */
enum {
    ALLOWANCE_FIXED = 512 << 10,
    ALLOWANCE_A_WORKER = 256 << 10,
};

struct daemon {
    struct options *options;
    struct server server;
    struct clock clock;
    struct identity identity;
    struct event_base *events;
    struct metrics *metrics;
    struct event *stop;
    int signals, parent, log; /* descriptors, or -1 */
};

/* All that can be checked without a trace: what --check-config does. */
static bool check_names(struct daemon *daemon, struct buffer *error)
{
    struct options *options = daemon->options;
    if (!process_find_user(options, &daemon->identity, error) ||
        !server_read_secrets(&daemon->server, options, error))
        return false;
    daemon->server.listeners = listeners_create(options, error);
    if (!daemon->server.listeners)
        return false;
    if (options->metrics.host)
        daemon->metrics = metrics_create(&options->metrics, error);
    return daemon->metrics || !options->metrics.host;
}

static void warn_of_options(const struct daemon *daemon)
{
    struct options *options = daemon->options;
    if (options->ignored.length)
        log_line(LOG_ALWAYS, "warning: ignoring what only tunes memcached's internals: %s",
                 failure_text(&options->ignored));
    if (options->settings.tls.chain_file && !options->settings.tls.enabled)
        log_line(LOG_ALWAYS, "warning: there is a certificate, but TLS is off; add -Z");
    listeners_warn_if_open(daemon->server.listeners);
    if (daemon->metrics)
        metrics_warn_if_open(daemon->metrics);
}

static bool go_to_background(struct daemon *daemon, struct buffer *error)
{
    const char *log_file = daemon->options->log_file;
    if (log_file) {
        daemon->log = open(log_file, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK | O_CLOEXEC, 0640);
        if (daemon->log < 0)
            return FAIL(error, "logfile %s: %s", log_file, strerror(errno));
    }
    daemon->parent = process_fork(error);
    return daemon->parent >= 0 && process_anchor_pid_file(daemon->options, error);
}

static void on_stop(evutil_socket_t socket, short what, void *events)
{
    (void)socket, (void)what;
    event_base_loopbreak(events);
}

static void log_libevent(int severity, const char *message)
{
    log_line(severity == EVENT_LOG_ERR ? LOG_ALWAYS : LOG_VERBOSE, "libevent: %s", message);
}

/* Before any thread starts, so that all inherit the mask. */
static bool open_loop(struct daemon *daemon, struct buffer *error)
{
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGTERM);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGUSR1); /* memcached's graceful stop */
    sigprocmask(SIG_BLOCK, &stops, NULL);
    signal(SIGHUP, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* a log that has reached ulimit -f */
    signal(SIGTTOU, SIG_IGN);

    event_set_log_callback(log_libevent);
    daemon->signals = signalfd(-1, &stops, SFD_NONBLOCK | SFD_CLOEXEC);
    if (daemon->signals >= 0)
        daemon->events = event_base_new();
    if (daemon->events)
        daemon->stop = event_new(daemon->events, daemon->signals, EV_READ, on_stop, daemon->events);
    return (daemon->stop && !event_add(daemon->stop, NULL)) ||
           FAIL(error, "cannot make the event loop: %s", strerror(errno));
}

/* Ports are bound while the process may still be root, and a socket file as the user who is to own
 * it. The pid file waits for the ports, so that a second daemon leaves the first one's alone. */
static bool bind_and_change_user(struct daemon *daemon, struct buffer *error)
{
    const struct options *options = daemon->options;
    struct listeners *listeners = daemon->server.listeners;
    if (daemon->metrics && !metrics_listen(daemon->metrics, daemon->events, &daemon->server, error))
        return false;
    if (options->socket_path && !process_become(options, &daemon->identity, error))
        return false;
    if (!listeners_bind(listeners, error))
        return false;
    if (options->pid_file)
        process_write_pid(options->pid_file);
    return options->socket_path || process_become(options, &daemon->identity, error);
}

static bool start(struct daemon *daemon, struct buffer *error)
{
    struct options *options = daemon->options;
    struct server *server = &daemon->server;
    process_unblock_log();
    process_raise_limits(options);
    if (!open_loop(daemon, error) || !bind_and_change_user(daemon, error))
        return false;

    clock_init(&daemon->clock, false);
    options->settings.cache.overhead = process_resident_bytes() + ALLOWANCE_FIXED +
                                       (uint64_t)ALLOWANCE_A_WORKER * options->settings.threads;
    if (!server_open_cache(server, options, &daemon->clock, error))
        return false;
    server->workers = workers_start(server);
    if (!server->workers)
        return false;
    process_prepare_memory(options);
    return listeners_start(server->listeners, daemon->events, server->workers, error);
}

static bool serve(struct daemon *daemon, struct buffer *error)
{
    const struct options *options = daemon->options;
    warn_of_options(daemon);
    if (options->announce || options->verbosity) {
        listeners_announce(daemon->server.listeners);
        if (daemon->metrics)
            metrics_announce(daemon->metrics);
        fflush(stdout);
    }
    sd_notifyf(0, "READY=1\nMAINPID=%d", getpid());
    if (options->daemon)
        process_detach(daemon->parent, daemon->log, options);
    bool stopped = event_base_dispatch(daemon->events) == 0 ||
                   FAIL(error, "the event loop failed: %s", strerror(errno));
    sd_notify(0, "STOPPING=1");
    return stopped;
}

static void finish(struct daemon *daemon)
{
    if (daemon->server.workers)
        workers_stop(daemon->server.workers);
    if (daemon->metrics)
        metrics_destroy(daemon->metrics);
    if (daemon->server.listeners)
        listeners_destroy(daemon->server.listeners);
    server_close(&daemon->server);
    if (daemon->stop)
        event_free(daemon->stop);
    if (daemon->events)
        event_base_free(daemon->events);
    if (daemon->options->pid_file)
        process_remove_pid(daemon->options->pid_file);
}

bool daemon_run(struct options *options, struct buffer *error)
{
    struct daemon daemon = {.options = options, .signals = -1, .parent = -1, .log = -1};
    bool done;
    if (options->action == OPTIONS_CHECK) {
        done = check_names(&daemon, error);
        if (done)
            warn_of_options(&daemon);
    } else {
        done = (!options->daemon || go_to_background(&daemon, error)) &&
               check_names(&daemon, error) && start(&daemon, error) && serve(&daemon, error);
    }
    finish(&daemon);
    return done;
}
