#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "net/address.h"
#include "net/listeners.h"
#include "net/metrics.h"

struct metrics {
    struct address addresses[ADDRESSES_MAX];
    size_t count;
    struct evconnlistener *listeners[ADDRESSES_MAX]; /* NULL where the machine lacks the address */
    struct evhttp *http;
    struct server *server;
};

static void render_page(struct server *server, struct buffer *body)
{
    (void)server;
    buffer_append_text(body, metrics_page);
}

static void render_health(struct server *server, struct buffer *body)
{
    (void)server;
    buffer_append_text(body, "ok\n");
}

static const struct route {
    const char *path;
    const char *type;
    void (*render)(struct server *server, struct buffer *body);
} routes[] = {
    {"/", "text/html; charset=utf-8", render_page},
    {"/metrics", "text/plain; version=0.0.4; charset=utf-8", metrics_render},
    {"/healthz", "text/plain", render_health},
};

static void serve(struct evhttp_request *request, struct server *server, const struct route *route)
{
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Content-Type", route->type);
    evhttp_add_header(headers, "Cache-Control", "no-store");
    evhttp_add_header(headers, "X-Content-Type-Options", "nosniff");
    evhttp_add_header(headers, "Content-Security-Policy",
                      "default-src 'none'; connect-src 'self'; img-src data:; "
                      "script-src 'unsafe-inline'; style-src 'unsafe-inline'");
    struct buffer body = {0};
    if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
        route->render(server, &body);
    if (body.failed || (body.length && evbuffer_add(evhttp_request_get_output_buffer(request),
                                                    body.bytes, body.length)))
        evhttp_send_error(request, HTTP_SERVUNAVAIL, "Out of memory");
    else
        evhttp_send_reply(request, HTTP_OK, "OK", NULL);
    buffer_free(&body);
}

static void on_request(struct evhttp_request *request, void *context)
{
    const struct metrics *metrics = context;
    const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));
    for (size_t at = 0; path && at < COUNT_OF(routes); at++) {
        if (!strcmp(path, routes[at].path)) {
            serve(request, metrics->server, &routes[at]);
            return;
        }
    }
    evhttp_send_error(request, HTTP_NOTFOUND, NULL);
}

/* libevent does not count its HTTP connections, but each adds at least one event to the loop. */
static bool is_crowded(struct event_base *events)
{
    return event_base_get_num_events(events, EVENT_BASE_COUNT_ADDED) >= METRICS_CONNECTIONS_MAX;
}

static void pause_listener(struct evconnlistener *listener, void *context);

static void on_retry(evutil_socket_t socket, short what, void *listener)
{
    (void)socket, (void)what;
    if (is_crowded(evconnlistener_get_base(listener)))
        pause_listener(listener, NULL);
    else
        evconnlistener_enable(listener);
}

/* Is also libevent's callback for a failed accept, which it would otherwise retry without rest. */
static void pause_listener(struct evconnlistener *listener, void *context)
{
    (void)context;
    struct timeval delay = {.tv_usec = LISTENERS_RETRY_MILLIS * 1000};
    if (event_base_once(evconnlistener_get_base(listener), -1, EV_TIMEOUT, on_retry, listener,
                        &delay))
        evconnlistener_enable(listener);
    else
        evconnlistener_disable(listener);
}

static struct bufferevent *on_connection(struct event_base *events, void *context)
{
    const struct metrics *metrics = context;
    for (size_t at = 0; at < metrics->count && is_crowded(events); at++) {
        if (metrics->listeners[at])
            pause_listener(metrics->listeners[at], NULL);
    }
    struct bufferevent *stream = bufferevent_socket_new(events, -1, 0);
    /* Bounds what a client can send ahead while it leaves a reply unread. */
    if (stream)
        bufferevent_setwatermark(stream, EV_READ, 0, 2 * METRICS_REQUEST_MAX);
    return stream;
}

struct metrics *metrics_create(const struct endpoint *endpoint, struct buffer *error)
{
    struct metrics *metrics = calloc(1, sizeof *metrics);
    if (!metrics) {
        buffer_append_text(error, "out of memory");
        return NULL;
    }
    metrics->count = address_resolve(endpoint->host, endpoint->port, metrics->addresses, error);
    if (metrics->count)
        return metrics;
    buffer_append_text(error, "; check --metrics");
    free(metrics);
    return NULL;
}

static bool adopt_socket(struct metrics *metrics, struct event_base *events, size_t at, int socket)
{
    struct evconnlistener *listener = evconnlistener_new(
        events, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, socket);
    if (!listener) {
        close(socket);
        return false;
    }
    if (!evhttp_bind_listener(metrics->http, listener)) {
        evconnlistener_free(listener);
        return false;
    }
    evconnlistener_set_error_cb(listener, pause_listener);
    address_of_socket(socket, &metrics->addresses[at]);
    metrics->listeners[at] = listener;
    return true;
}

bool metrics_listen(struct metrics *metrics, struct event_base *events, struct server *server,
                    struct buffer *error)
{
    metrics->server = server;
    metrics->http = evhttp_new(events);
    if (!metrics->http)
        return FAIL(error, "out of memory");
    evhttp_set_allowed_methods(metrics->http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
    evhttp_set_timeout(metrics->http, METRICS_TIMEOUT_SECONDS);
    evhttp_set_max_headers_size(metrics->http, METRICS_REQUEST_MAX);
    evhttp_set_max_body_size(metrics->http, 0);
    evhttp_set_gencb(metrics->http, on_request, metrics);
    evhttp_set_bevcb(metrics->http, on_connection, metrics);

    bool bound = false;
    for (size_t at = 0; at < metrics->count; at++) {
        int socket = address_listen(&metrics->addresses[at], METRICS_CONNECTIONS_MAX);
        bool dispensable = bound || at + 1 < metrics->count;
        if (socket < 0 && dispensable && (errno == EADDRNOTAVAIL || errno == EAFNOSUPPORT))
            continue;
        if (socket < 0)
            return address_explain(&metrics->addresses[at], "--metrics", error);
        if (!adopt_socket(metrics, events, at, socket))
            return FAIL(error, "out of memory");
        bound = true;
    }
    return true;
}

void metrics_destroy(struct metrics *metrics)
{
    if (metrics->http)
        evhttp_free(metrics->http);
    free(metrics);
}

void metrics_warn_if_open(const struct metrics *metrics)
{
    char text[ADDRESS_TEXT_MAX];
    if (!address_is_loopback(&metrics->addresses[0]))
        log_line(LOG_ALWAYS,
                 "warning: --metrics %s is beyond loopback and has no authentication: whoever "
                 "reaches it can read the statistics",
                 address_text(&metrics->addresses[0], text));
}

void metrics_announce(const struct metrics *metrics)
{
    char text[ADDRESS_TEXT_MAX];
    for (size_t at = 0; at < metrics->count; at++) {
        if (metrics->listeners[at])
            printf("nbqcached: status page on http://%s/\n",
                   address_text(&metrics->addresses[at], text));
    }
}
