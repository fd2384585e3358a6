#include "daemon/daemon.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "base/path.h"
#include "command/admin.h"
#include "command/credentials.h"
#include "daemon/background.h"
#include "daemon/disk_tier.h"
#include "daemon/memory_file.h"
#include "daemon/pid_file.h"
#include "daemon/process.h"
#include "daemon/sizing.h"
#include "net/http.h"
#include "net/listeners.h"
#include "net/placement.h"
#include "net/tls.h"
#include "net/workers.h"
#include "observe/stats.h"
#include "observe/watch.h"

enum {
    DRAIN_SECONDS = 5 /* for which a stop with -e waits for clients to take their replies */
};

/* The daemon owns every part, and is the only place that knows them all. A part is NULL until it
 * has been made, and stays NULL if the options do not ask for it. */
struct daemon {
    struct options *options;
    struct clock clock;
    struct identity identity;
    struct cgroup_limits cgroup;
    struct credentials *credentials;
    struct tls *tls;
    struct watch *watch;
    struct cache *cache;
    struct memory_file memory_file;
    struct restart_tier tier;
    struct stats_registry *stats;
    struct admin admin;
    struct workers *workers;
    struct activation activation;
    struct listeners *listeners;
    struct http *http;
    struct event_base *events;
    struct event *signalled;
    bool told_to_stop;
    int signals, parent, log; /* descriptors, or -1 */
};

/* Looks up the user, reads the files with secrets, which may need root, and resolves the addresses.
 * It changes nothing outside the process, so it is also what --check-config does. */
static bool load_and_resolve(struct daemon *daemon, struct buffer *error)
{
    const struct options *options = daemon->options;
    const struct settings *settings = &options->settings;
    if (!process_find_user(options, &daemon->identity, error))
        return false;
    if (settings->auth_file) {
        daemon->credentials = credentials_load(settings->auth_file, error);
        if (!daemon->credentials)
            return false;
    }
    if (settings->tls.enabled) {
        daemon->tls = tls_create(&settings->tls, error);
        if (!daemon->tls)
            return false;
    }
    daemon->listeners = listeners_create(options, error);
    if (!daemon->listeners)
        return false;
    if (daemon->activation.count &&
        !listeners_replace(daemon->listeners, &daemon->activation, error))
        return false;
    if (options->metrics.host)
        daemon->http = http_create(&options->metrics, options->metrics_keys, error);
    return daemon->http || !options->metrics.host;
}

static void warn_of_options(const struct daemon *daemon)
{
    struct options *options = daemon->options;
    const struct buffer *warnings = &options->warnings;
    for (size_t at = 0; at < warnings->length; at += strlen(warnings->bytes + at) + 1)
        log_line(LOG_ALWAYS, "warning: %s", warnings->bytes + at);
    if (options->ignored.length)
        log_line(LOG_ALWAYS, "warning: ignoring what only tunes memcached's internals: %s",
                 failure_text(&options->ignored));
    if (options->settings.tls.chain_file && !options->settings.tls.enabled)
        log_line(LOG_ALWAYS, "warning: there is a certificate, but TLS is off; add -Z");
    sizing_warn(&options->settings, &daemon->cgroup);
    listeners_warn_if_open(daemon->listeners);
    if (daemon->http)
        http_warn_if_open(daemon->http);
}

/* Finds, without binding a port or making a file, what would go wrong with either. */
static bool check_places(struct daemon *daemon, struct buffer *error)
{
    const struct options *options = daemon->options;
    if (!listeners_check(daemon->listeners, error) ||
        (daemon->http && !http_check(daemon->http, daemon->listeners, error)) ||
        !disk_tier_check(&options->settings, error) ||
        (options->memory_file && !memory_file_check(options, error)))
        return false;
    if (options->daemon && options->log_file && !path_folder_allows(options->log_file, F_OK))
        return FAIL(error, "logfile %s: %s", options->log_file, strerror(errno));
    /* Only a warning: a service manager may start the daemon as another user than this check. */
    if (options->socket_path &&
        !process_may_create(options, &daemon->identity, options->socket_path))
        log_line(LOG_ALWAYS, "warning: -s %s: %s may not make a file there", options->socket_path,
                 daemon->identity.changes ? options->user : "this user");
    if (options->pid_file && !path_folder_allows(options->pid_file, F_OK))
        log_line(LOG_ALWAYS, "warning: -P %s: the pid file could not be written now: %s",
                 options->pid_file, strerror(errno));
    return true;
}

static bool go_to_background(struct daemon *daemon, struct buffer *error)
{
    const char *log_file = daemon->options->log_file;
    if (log_file) {
        daemon->log = open(log_file, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK | O_CLOEXEC, 0640);
        if (daemon->log < 0)
            return FAIL(error, "logfile %s: %s", log_file, strerror(errno));
    }
    daemon->parent = background_fork(error);
    return daemon->parent >= 0 && pid_file_make_absolute(daemon->options, error);
}

static void reload_secrets(struct daemon *daemon)
{
    struct buffer error = {0};
    if (daemon->credentials && !credentials_reload(daemon->credentials, &error))
        log_line(LOG_ALWAYS, "SIGHUP: keeping the old users: %s", failure_text(&error));
    else if (daemon->credentials)
        log_line(LOG_VERBOSE, "SIGHUP: the users were read again");
    buffer_free(&error);
    if (daemon->tls && !tls_refresh(daemon->tls, &error))
        log_line(LOG_ALWAYS, "SIGHUP: keeping the old certificates: %s", failure_text(&error));
    buffer_free(&error);
}

static void on_signal(evutil_socket_t signals, short what, void *context)
{
    (void)what;
    struct daemon *daemon = context;
    struct signalfd_siginfo signal;
    if (read(signals, &signal, sizeof signal) != sizeof signal)
        return;
    if (signal.ssi_signo == SIGHUP) {
        reload_secrets(daemon);
    } else {
        daemon->told_to_stop = true;
        event_base_loopbreak(daemon->events);
    }
}

static void log_libevent(int severity, const char *message)
{
    log_line(severity == EVENT_LOG_ERR ? LOG_ALWAYS : LOG_VERBOSE, "libevent: %s", message);
}

/* Call this before any thread starts, so that all inherit the signal mask. */
static bool open_loop(struct daemon *daemon, struct buffer *error)
{
    sigset_t handled;
    sigemptyset(&handled);
    sigaddset(&handled, SIGTERM);
    sigaddset(&handled, SIGINT);
    sigaddset(&handled, SIGUSR1); /* memcached's graceful stop */
    sigaddset(&handled, SIGHUP);
    sigprocmask(SIG_BLOCK, &handled, NULL);
    signal(SIGXFSZ, SIG_IGN); /* a log that has reached ulimit -f */
    signal(SIGTTOU, SIG_IGN);

    event_set_log_callback(log_libevent);
    daemon->signals = signalfd(-1, &handled, SFD_NONBLOCK | SFD_CLOEXEC);
    if (daemon->signals >= 0)
        daemon->events = event_base_new();
    if (daemon->events)
        daemon->signalled =
            event_new(daemon->events, daemon->signals, EV_READ | EV_PERSIST, on_signal, daemon);
    return (daemon->signalled && !event_add(daemon->signalled, NULL)) ||
           FAIL(error, "cannot make the event loop: %s", strerror(errno));
}

/* Ports are bound while the process may still be root, but a socket file is made by the user who is
 * to own it. The pid file is written after that, so that a second daemon, which fails to bind, does
 * not overwrite that of the first. */
static bool bind_and_change_user(struct daemon *daemon, struct buffer *error)
{
    const struct options *options = daemon->options;
    struct listeners *listeners = daemon->listeners;
    if (daemon->http && !http_listen(daemon->http, daemon->events, error))
        return false;
    if (options->socket_path && !process_become(options, &daemon->identity, error))
        return false;
    if (!listeners_bind(listeners, error))
        return false;
    if (options->pid_file)
        pid_file_write(options->pid_file);
    return options->socket_path || process_become(options, &daemon->identity, error);
}

static void warn_of_item_limit(struct cache *cache)
{
    struct cache_stats stats;
    cache_stats(cache, &stats);
    if (stats.items_max)
        log_line(LOG_ALWAYS,
                 "warning: -m %" PRIu64 ": one daemon holds about %" PRIu64 " million items, and "
                 "then evicts; if items take under %" PRIu64
                 " bytes each, run several smaller daemons",
                 stats.limit >> 20, stats.items_max / 1000000, stats.limit / stats.items_max);
}

static bool open_cache(struct daemon *daemon, struct buffer *error)
{
    struct settings *settings = &daemon->options->settings;
    struct cache_config *config = &settings->cache;
    clock_init(&daemon->clock, false);
    config->overhead = sizing_overhead(settings);
    daemon->watch = watch_create();
    if (!daemon->watch)
        return FAIL(error, "out of memory");
    config->clock = &daemon->clock;
    config->threads = settings->threads;
    config->on_eviction = watch_log_eviction;
    config->context = daemon->watch;
    daemon->cache = cache_create(config);
    if (!daemon->cache)
        return FAIL(error, "-m %" PRIu64 ": cannot make the cache: %s; %s", config->limit >> 20,
                    strerror(errno),
                    errno == EINVAL ? "check -m, -I, -f and -n" : "raise ulimit -v or -d");
    sizing_adopt_limit(settings, cache_limit(daemon->cache));
    warn_of_item_limit(daemon->cache);
    watch_set_cache(daemon->watch, daemon->cache);
    daemon->stats = stats_registry_create(daemon->options, &daemon->clock, daemon->cache);
    return daemon->stats || FAIL(error, "out of memory");
}

static bool has_disk(const struct daemon *daemon)
{
    return daemon->options->settings.cache.disk.path_count;
}

static bool open_disk(struct daemon *daemon, struct buffer *error)
{
    if (!has_disk(daemon))
        return true;
    daemon->tier = disk_tier_for_restart(daemon->cache);
    daemon->memory_file.tier = &daemon->tier;
    return disk_tier_open(daemon->cache, &daemon->options->settings, error);
}

/* A load that was stopped leaves the tier's files as they were, like its own. */
static bool start_disk(struct daemon *daemon, struct buffer *error)
{
    return !has_disk(daemon) || daemon->told_to_stop || disk_tier_start(daemon->cache, error);
}

static bool refresh_certs(void *daemon, struct buffer *error)
{
    return tls_refresh(((struct daemon *)daemon)->tls, error);
}

/* A worker calls this. The signal reaches the main thread's loop like any other request to stop. */
static void shut_down(void *daemon)
{
    (void)daemon;
    kill(getpid(), SIGTERM);
}

static bool start_workers(struct daemon *daemon)
{
    daemon->admin = (struct admin){
        .settings = &daemon->options->settings,
        .clock = &daemon->clock,
        .cache = daemon->cache,
        .stats = daemon->stats,
        .watch = daemon->watch,
        .refresh_certs = daemon->tls ? refresh_certs : NULL,
        .shut_down = shut_down,
        .context = daemon,
    };
    struct executor_config executor = {
        .settings = &daemon->options->settings,
        .clock = &daemon->clock,
        .cache = daemon->cache,
        .credentials = daemon->credentials,
        .watch = daemon->watch,
        .admin = &daemon->admin,
    };
    daemon->workers = workers_start(&executor, daemon->tls);
    return daemon->workers;
}

/* The workers are running, but they have no clients yet, so none of them is reading statistics. */
static void connect_stats(struct daemon *daemon)
{
    struct stats_registry *stats = daemon->stats;
    stats_add_source(stats,
                     (struct stats_source){process_collect_stats, .context = daemon->options});
    stats_add_source(stats, (struct stats_source){watch_collect_stats, .context = daemon->watch});
    /* `stats conns` lists sockets in the order of these two. */
    stats_add_source(stats, listeners_stats_source(daemon->listeners));
    stats_add_source(stats, workers_stats_source(daemon->workers));
    if (daemon->tls)
        stats_add_source(stats, (struct stats_source){tls_collect_stats, .context = daemon->tls});
    if (daemon->options->memory_file)
        stats_add_source(stats, (struct stats_source){memory_file_collect_stats,
                                                      .context = &daemon->memory_file});
}

/* Answers HTTP and notices signals. No listener for clients is in the loop at these times. */
static bool poll_events(void *context)
{
    struct daemon *daemon = context;
    event_base_loop(daemon->events, EVLOOP_ONCE | EVLOOP_NONBLOCK);
    return daemon->told_to_stop;
}

/* This is the last step of the start that is likely to fail, so one that fails leaves the file as
 * it was. Clients that connect meanwhile wait in the listeners' backlogs. */
static bool load_cache(struct daemon *daemon, struct buffer *error)
{
    struct memory_file *memory = &daemon->memory_file;
    if (!daemon->options->memory_file)
        return true;
    memory->options = daemon->options;
    memory->cache = daemon->cache;
    memory->poll = poll_events;
    memory->context = daemon;
    return memory_file_open(memory, error) && memory_file_load(memory, error);
}

static bool start(struct daemon *daemon, struct buffer *error)
{
    background_unblock_log();
    process_raise_limits(daemon->options);
    process_shrink_stacks();
    if (!open_loop(daemon, error) || !bind_and_change_user(daemon, error) ||
        !open_cache(daemon, error) || !open_disk(daemon, error) || !start_workers(daemon))
        return false;
    connect_stats(daemon);
    process_prepare_memory(daemon->options);
    return load_cache(daemon, error) && start_disk(daemon, error) &&
           listeners_start(daemon->listeners, daemon->events, daemon->workers, error);
}

static bool serve(struct daemon *daemon, struct buffer *error)
{
    const struct options *options = daemon->options;
    if (daemon->told_to_stop)
        return true;
    if (daemon->http)
        http_set_stats(daemon->http, daemon->stats);
    warn_of_options(daemon);
    listeners_note_if_local(daemon->listeners);
    if (options->announce || options->verbosity) {
        listeners_announce(daemon->listeners);
        if (daemon->http)
            http_announce(daemon->http);
        fflush(stdout);
    }
    sd_notifyf(0, "READY=1\nMAINPID=%d", getpid());
    if (options->daemon)
        background_detach(daemon->parent, daemon->log, options);
    bool stopped = event_base_dispatch(daemon->events) == 0 ||
                   FAIL(error, "the event loop failed: %s", strerror(errno));
    sd_notify(0, "STOPPING=1");
    return stopped;
}

/* The workers go first, because they use all the other parts. The listeners stay bound until the
 * file has been let go: no client is refused before that, and a successor that can bind can also
 * load. */
static bool stop(struct daemon *daemon, struct buffer *error)
{
    struct memory_file *memory = &daemon->memory_file;
    if (daemon->listeners)
        listeners_stop(daemon->listeners);
    if (daemon->http)
        http_set_stats(daemon->http, NULL);
    if (daemon->workers)
        workers_stop(daemon->workers, memory->in_service ? DRAIN_SECONDS : 0);
    bool saved = !memory->in_service || memory_file_save(memory, error);
    memory_file_close(memory);
    return saved;
}

static void finish(struct daemon *daemon)
{
    if (daemon->http)
        http_destroy(daemon->http);
    if (daemon->listeners)
        listeners_destroy(daemon->listeners);
    if (daemon->stats)
        stats_registry_destroy(daemon->stats);
    if (daemon->cache)
        cache_destroy(daemon->cache);
    if (daemon->watch)
        watch_destroy(daemon->watch);
    if (daemon->tls)
        tls_destroy(daemon->tls);
    if (daemon->credentials)
        credentials_destroy(daemon->credentials);
    if (daemon->signalled)
        event_free(daemon->signalled);
    if (daemon->events)
        event_base_free(daemon->events);
    if (daemon->options->pid_file)
        pid_file_remove(daemon->options->pid_file);
}

bool daemon_run(struct options *options, struct buffer *error)
{
    struct daemon daemon = {.options = options, .signals = -1, .parent = -1, .log = -1};
    daemon.cgroup = cgroup_read_limits("");
    sizing_choose_threads(&options->settings, placement_available_cores(), &daemon.cgroup);
    bool done;
    if (options->action == OPTIONS_CHECK) {
        done = load_and_resolve(&daemon, error) && check_places(&daemon, error);
        if (done)
            warn_of_options(&daemon);
    } else {
        done = activation_take(&daemon.activation, error) &&
               (!options->daemon || go_to_background(&daemon, error)) &&
               load_and_resolve(&daemon, error) && start(&daemon, error) && serve(&daemon, error);
    }
    done &= stop(&daemon, error);
    finish(&daemon);
    return done;
}
