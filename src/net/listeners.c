#include "net/listeners.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "base/path.h"
#include "net/address.h"
#include "net/socket_report.h"

enum {
    ACCEPTS_AT_ONCE = 64,
    WARNING_SECONDS = 60, /* between two lines about running out of descriptors */
};

struct listener {
    struct listeners *all;
    struct address address;
    int socket;             /* -1: not bound */
    unsigned group;         /* the same for all addresses of one name, of which one must be bound */
    struct service service; /* its TLS is TLS_NONE without -Z */
    struct event *readable;
    _Atomic int64_t accepted_at;
};

struct listeners {
    const struct options *options;
    struct workers *workers;
    struct listener each[ADDRESSES_MAX];
    size_t count;
    bool passed;         /* by systemd, and so bound already */
    char *socket_file;   /* its absolute path, once this process has made it */
    struct buffer bound; /* the addresses in use as a string, from the start on */
    struct event *retry;
    int spare; /* a descriptor to give up when there is none for refusing a client, or -1 */
    int64_t warned_at, paused_at;
    _Atomic bool out_of_descriptors; /* from a failed accept until one that works */
    _Atomic uint64_t pauses, paused_micros;
};

static bool is_same_service(struct service one, struct service other)
{
    return one.tls == other.tls && one.has_protocol == other.has_protocol &&
           one.protocol == other.protocol;
}

bool listeners_leave_free(const struct listeners *listeners, const struct address *address,
                          const char *flag, struct buffer *error)
{
    for (size_t at = 0; at < listeners->count; at++) {
        const struct address *known = &listeners->each[at].address;
        char text[ADDRESS_TEXT_MAX], known_text[ADDRESS_TEXT_MAX];
        if (address_overlaps(known, address))
            return FAIL(error, "%s: %s overlaps %s; remove one, or give it another port", flag,
                        address_text(address, text), address_text(known, known_text));
    }
    return true;
}

static bool add_address(struct listeners *listeners, const struct address *address, unsigned group,
                        struct service service, struct buffer *error)
{
    for (size_t at = 0; at < listeners->count; at++) {
        const struct address *known = &listeners->each[at].address;
        if (known->length == address->length && address_port(address) &&
            !memcmp(&known->any, &address->any, address->length))
            return is_same_service(listeners->each[at].service, service) ||
                   FAIL(error, "-l: one address is given twice, with different prefixes");
    }
    if (!listeners_leave_free(listeners, address, "-l", error))
        return false;
    if (listeners->count == ADDRESSES_MAX)
        return FAIL(error, "-l: these names have over %d addresses; give fewer", ADDRESSES_MAX);
    listeners->each[listeners->count++] = (struct listener){
        .all = listeners, .address = *address, .socket = -1, .group = group, .service = service};
    return true;
}

static bool add_endpoint(struct listeners *listeners, const struct endpoint *endpoint,
                         unsigned group, struct buffer *error)
{
    const struct options *options = listeners->options;
    struct address found[ADDRESSES_MAX];
    size_t count = address_resolve(endpoint->host, endpoint->port ? endpoint->port : options->port,
                                   found, error);
    struct service service = endpoint->service;
    if (!options->settings.tls.enabled)
        service.tls = TLS_NONE;
    for (size_t at = 0; at < count; at++) {
        if (!add_address(listeners, &found[at], group, service, error))
            return false;
    }
    return count || FAIL(error, "; check -l");
}

static bool add_all(struct listeners *listeners, struct buffer *error)
{
    const struct options *options = listeners->options;
    if (options->socket_path) {
        struct address address = {.local.sun_family = AF_UNIX, .length = sizeof address.local};
        size_t length = strlen(options->socket_path), most = sizeof address.local.sun_path - 1;
        if (length > most)
            return FAIL(error, "-s %s: give a path of at most %zu bytes", options->socket_path,
                        most);
        memcpy(address.local.sun_path, options->socket_path, length);
        return add_address(listeners, &address, 0, (struct service){.tls = TLS_NONE}, error);
    }
    if (!options->listen_count && options->as_memcached)
        return add_endpoint(listeners, &(struct endpoint){.host = "*"}, 0, error);
    if (!options->listen_count)
        return add_endpoint(listeners, &(struct endpoint){.host = "127.0.0.1"}, 0, error) &&
               add_endpoint(listeners, &(struct endpoint){.host = "::1"}, 0, error);
    for (unsigned at = 0; at < options->listen_count; at++) {
        if (!add_endpoint(listeners, &options->listen[at], at, error))
            return false;
    }
    return true;
}

struct listeners *listeners_create(const struct options *options, struct buffer *error)
{
    struct listeners *listeners = calloc(1, sizeof *listeners);
    if (!listeners) {
        buffer_append_text(error, "out of memory");
        return NULL;
    }
    listeners->options = options;
    listeners->spare = -1;
    if (add_all(listeners, error))
        return listeners;
    free(listeners);
    return NULL;
}

static bool all_need_certificates(const struct settings *settings)
{
    return settings->tls.verify_mode >= 2;
}

bool listeners_replace(struct listeners *listeners, const struct activation *activation,
                       struct buffer *error)
{
    for (size_t at = 0; at < listeners->count; at++) {
        if (listeners->each[at].service.tls == TLS_MUTUAL &&
            !all_need_certificates(&listeners->options->settings))
            return FAIL(error, "-l: mtls: does not hold for the sockets that systemd passes; "
                               "require certificates with -o ssl_verify_mode=2");
    }
    listeners->passed = true;
    listeners->count = activation->count;
    for (size_t at = 0; at < activation->count; at++) {
        const struct passed_socket *passed = &activation->each[at];
        bool use_tls = listeners->options->settings.tls.enabled && !passed->plain;
        listeners->each[at] =
            (struct listener){.all = listeners,
                              .address = passed->address,
                              .socket = passed->socket,
                              .service.tls = use_tls ? TLS_AS_CONFIGURED : TLS_NONE};
    }
    return true;
}

void listeners_warn_if_open(const struct listeners *listeners)
{
    const struct settings *settings = &listeners->options->settings;
    for (size_t at = 0; at < listeners->count && !settings->auth_file; at++) {
        const struct listener *listener = &listeners->each[at];
        bool needs_certificate =
            listener->service.tls == TLS_MUTUAL ||
            (listener->service.tls == TLS_AS_CONFIGURED && all_need_certificates(settings));
        if (address_is_loopback(&listener->address) || needs_certificate)
            continue;
        char text[ADDRESS_TEXT_MAX];
        log_line(LOG_ALWAYS,
                 "warning: %s is beyond loopback and there is no authentication: whoever reaches "
                 "it can read and change every item; use -Y FILE or a firewall",
                 address_text(&listener->address, text));
        return;
    }
}

static bool is_stale_socket(const struct address *address)
{
    struct stat status;
    if (lstat(address->local.sun_path, &status) || !S_ISSOCK(status.st_mode))
        return false;
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return false;
    bool refused = connect(probe, &address->any, address->length) && errno == ECONNREFUSED;
    close(probe);
    return refused;
}

static bool bind_file(struct listeners *listeners, struct buffer *error)
{
    struct listener *listener = &listeners->each[0];
    const char *path = listener->address.local.sun_path;
    if (is_stale_socket(&listener->address))
        unlink(path);
    mode_t mask = umask(~listeners->options->socket_mode & 0777);
    listener->socket = address_listen(&listener->address, listeners->options->backlog);
    umask(mask);
    if (listener->socket < 0)
        return address_explain(&listener->address, "-s", error);
    listeners->socket_file = realpath(path, NULL);
    return true;
}

static void mark_socket(int socket, unsigned mark)
{
    /* Accepted sockets inherit it. */
    if (mark && setsockopt(socket, SOL_SOCKET, SO_MARK, &mark, sizeof mark))
        log_line(LOG_ALWAYS, "warning: sock_cookie_id=%u: cannot mark the socket: %s", mark,
                 strerror(errno));
}

static bool bind_ports(struct listeners *listeners, bool only_try, struct buffer *error)
{
    const struct options *options = listeners->options;
    bool group_bound = false;
    for (size_t at = 0; at < listeners->count; at++) {
        struct listener *listener = &listeners->each[at];
        bool ends_group = at + 1 == listeners->count || listener[1].group != listener->group;
        if (!only_try)
            listener->socket = address_listen(&listener->address, options->backlog);
        if (listener->socket >= 0)
            mark_socket(listener->socket, options->socket_mark);
        if (only_try ? address_is_ours(&listener->address) : listener->socket >= 0)
            group_bound = true;
        else if (errno != EADDRNOTAVAIL && errno != EAFNOSUPPORT)
            return address_explain(&listener->address, "-p or -l", error);
        else if (ends_group && !group_bound)
            return address_explain(&listener->address, "-l", error);
        group_bound &= !ends_group;
    }
    return true;
}

bool listeners_bind(struct listeners *listeners, struct buffer *error)
{
    if (listeners->passed)
        return true;
    return listeners->options->socket_path ? bind_file(listeners, error)
                                           : bind_ports(listeners, false, error);
}

bool listeners_check(struct listeners *listeners, struct buffer *error)
{
    const char *path = listeners->options->socket_path;
    if (!path)
        return bind_ports(listeners, true, error);
    struct stat status;
    if (!lstat(path, &status) && !S_ISSOCK(status.st_mode))
        return FAIL(error, "-s %s: this exists, and is no socket; choose another path", path);
    return path_folder_allows(path, F_OK) ||
           address_explain(&listeners->each[0].address, "-s", error);
}

static void set_accepting(struct listeners *listeners, bool on)
{
    bool retry = !on;
    for (size_t at = 0; at < listeners->count; at++) {
        struct event *readable = listeners->each[at].readable;
        if (readable)
            retry |= (on ? event_add(readable, NULL) : event_del(readable)) != 0;
    }
    if (retry)
        event_add(listeners->retry, &(struct timeval){.tv_usec = LISTENERS_RETRY_MILLIS * 1000});
}

static bool may_warn(struct listeners *listeners)
{
    int64_t now = clock_precise();
    if (listeners->warned_at && now - listeners->warned_at <= WARNING_SECONDS * NANOS_PER_SECOND)
        return false;
    listeners->warned_at = now;
    return true;
}

/* A client that cannot be accepted keeps its socket readable, so stop looking for a while. */
static void pause_accepting(struct listeners *listeners, int cause)
{
    listeners->paused_at = clock_precise();
    if (!load_relaxed(&listeners->out_of_descriptors))
        add_relaxed(&listeners->pauses, 1);
    store_relaxed(&listeners->out_of_descriptors, true);
    if (may_warn(listeners))
        log_line(LOG_ALWAYS, "cannot accept connections: %s; they wait until others close",
                 strerror(cause));
    set_accepting(listeners, false);
}

static void keep_spare(struct listeners *listeners)
{
    if (listeners->spare < 0)
        listeners->spare = open("/dev/null", O_RDONLY | O_CLOEXEC);
}

/* With no descriptor left, a client would hang in the backlog. The spare one is enough to accept it
 * and say no. Returns false, with accept()'s errno, if no client was accepted. */
static bool refuse_with_spare(struct listeners *listeners, int socket)
{
    int shortage = errno;
    close(listeners->spare);
    listeners->spare = -1;
    int client = accept4(socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC), cause = errno;
    if (client >= 0) {
        workers_refuse(listeners->workers, client);
        if (may_warn(listeners))
            log_line(LOG_ALWAYS, "refusing connections: %s; raise ulimit -n", strerror(shortage));
    }
    keep_spare(listeners);
    errno = cause;
    return client >= 0;
}

static void on_readable(evutil_socket_t socket, short what, void *context)
{
    (void)what;
    struct listener *listener = context;
    struct listeners *listeners = listener->all;
    keep_spare(listeners);
    for (unsigned accepted = 0; accepted < ACCEPTS_AT_ONCE; accepted++) {
        int client = accept4(socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (client < 0 && (errno == EMFILE || errno == ENFILE) && listeners->spare >= 0 &&
            refuse_with_spare(listeners, socket))
            continue;
        if (client < 0 && errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
            pause_accepting(listeners, errno);
            return;
        }
        store_relaxed(&listeners->out_of_descriptors, false);
        if (client < 0)
            return;
        store_relaxed(&listener->accepted_at, clock_precise());
        workers_adopt(listeners->workers, client, listener->service);
    }
}

static void on_retry(evutil_socket_t socket, short what, void *context)
{
    (void)socket, (void)what;
    struct listeners *listeners = context;
    add_relaxed(&listeners->paused_micros, (clock_precise() - listeners->paused_at) / 1000);
    set_accepting(listeners, true);
    /* Try even if no client waits, to learn whether descriptors are to be had again. */
    for (size_t at = 0; at < listeners->count; at++) {
        if (listeners->each[at].readable)
            event_active(listeners->each[at].readable, EV_READ, 0);
    }
}

bool listeners_start(struct listeners *listeners, struct event_base *events,
                     struct workers *workers, struct buffer *error)
{
    listeners->workers = workers;
    keep_spare(listeners);
    listeners->retry = evtimer_new(events, on_retry, listeners);
    bool started = listeners->retry;
    for (size_t at = 0; started && at < listeners->count; at++) {
        struct listener *listener = &listeners->each[at];
        if (listener->socket < 0)
            continue;
        address_of_socket(listener->socket, &listener->address);
        char text[ADDRESS_TEXT_MAX];
        buffer_printf(&listeners->bound, "%s%s", listeners->bound.length ? "," : "",
                      address_text(&listener->address, text));
        store_relaxed(&listener->accepted_at, clock_precise());
        listener->readable =
            event_new(events, listener->socket, EV_READ | EV_PERSIST, on_readable, listener);
        started = listener->readable && !event_add(listener->readable, NULL);
    }
    buffer_append(&listeners->bound, "", 1);
    started = started && !listeners->bound.failed;
    return started || FAIL(error, "cannot wait for connections: out of memory");
}

void listeners_stop(struct listeners *listeners)
{
    for (size_t at = 0; at < listeners->count; at++) {
        if (listeners->each[at].readable)
            event_del(listeners->each[at].readable);
    }
    if (listeners->retry)
        event_del(listeners->retry);
}

void listeners_destroy(struct listeners *listeners)
{
    if (listeners->socket_file)
        unlink(listeners->socket_file);
    for (size_t at = 0; at < listeners->count; at++) {
        if (listeners->each[at].readable)
            event_free(listeners->each[at].readable);
        if (listeners->each[at].socket >= 0)
            close(listeners->each[at].socket);
    }
    if (listeners->spare >= 0)
        close(listeners->spare);
    if (listeners->retry)
        event_free(listeners->retry);
    free(listeners->socket_file);
    buffer_free(&listeners->bound);
    free(listeners);
}

void listeners_announce(const struct listeners *listeners)
{
    for (size_t at = 0; at < listeners->count; at++) {
        const struct listener *listener = &listeners->each[at];
        char text[ADDRESS_TEXT_MAX];
        if (listener->socket >= 0)
            printf("nbqcached: listening on %s%s\n", address_text(&listener->address, text),
                   listener->service.tls != TLS_NONE ? " (TLS)" : "");
    }
}

void listeners_note_if_local(const struct listeners *listeners)
{
    const struct options *options = listeners->options;
    if (options->listen_count || options->socket_path || options->as_memcached || listeners->passed)
        return;
    struct buffer places = {0};
    for (size_t at = 0; at < listeners->count; at++) {
        char text[ADDRESS_TEXT_MAX];
        if (listeners->each[at].socket >= 0)
            buffer_printf(&places, "%s%s", places.length ? " and " : "",
                          address_text(&listeners->each[at].address, text));
    }
    log_line(LOG_ALWAYS,
             "only loopback is served, at %s; other machines and containers need -l, such as "
             "-l 0.0.0.0",
             failure_text(&places));
    buffer_free(&places);
}

static void collect_stats(void *context, struct sample *sample)
{
    const struct listeners *listeners = context;
    sample_set(sample, STAT_ACCEPTING_CONNS, !load_relaxed(&listeners->out_of_descriptors));
    sample_set(sample, STAT_LISTEN_DISABLED_NUM, load_relaxed(&listeners->pauses));
    sample_set(sample, STAT_TIME_IN_LISTEN_DISABLED_US, load_relaxed(&listeners->paused_micros));
    if (listeners->bound.length)
        sample_borrow(sample, STAT_ADDRESSES, listeners->bound.bytes);
    if (listeners->options->port == OPTIONS_ANY_PORT || listeners->passed)
        sample->chosen_port = address_port(&listeners->each[0].address);
}

static void list_sockets(void *context, struct report *report)
{
    const struct listeners *listeners = context;
    for (size_t at = 0; at < listeners->count; at++) {
        const struct listener *listener = &listeners->each[at];
        int64_t accepted_at = load_relaxed(&listener->accepted_at);
        unsigned idle = (unsigned)((clock_precise() - accepted_at) / NANOS_PER_SECOND);
        if (listener->socket >= 0)
            socket_report(report, listener->socket, "conn_listening", idle);
    }
}

struct stats_source listeners_stats_source(struct listeners *listeners)
{
    return (struct stats_source){collect_stats, list_sockets, listeners};
}
