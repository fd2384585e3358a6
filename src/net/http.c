#include "net/http.h"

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
#include "observe/key_reports.h"
#include "observe/page.h"
#include "observe/prometheus.h"

struct http {
    struct address addresses[ADDRESSES_MAX];
    size_t count;
    struct evconnlistener *listeners[ADDRESSES_MAX]; /* NULL where the machine lacks the address */
    struct evhttp *evhttp;
    struct stats_registry *stats;
    bool shows_keys;
};

static void render_page(struct stats_registry *stats, struct buffer *body)
{
    (void)stats;
    buffer_append_text(body, page_html);
}

static void render_health(struct stats_registry *stats, struct buffer *body)
{
    (void)stats;
    buffer_append_text(body, "ok\n");
}

static void render_keys(struct stats_registry *stats, struct buffer *body)
{
    key_reports_json(stats_hot_keys(stats), stats_prefixes(stats), body);
}

static const struct route {
    const char *path;
    const char *type;
    void (*render)(struct stats_registry *stats, struct buffer *body);
    bool shows_keys;
} routes[] = {
    {"/", "text/html; charset=utf-8", render_page, false},
    {"/metrics", "text/plain; version=0.0.4; charset=utf-8", prometheus_render, false},
    {"/healthz", "text/plain", render_health, false},
    {"/keys.json", "application/json", render_keys, true},
};

static void serve(struct evhttp_request *request, struct stats_registry *stats,
                  const struct route *route)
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
        route->render(stats, &body);
    if (body.failed || (body.length && evbuffer_add(evhttp_request_get_output_buffer(request),
                                                    body.bytes, body.length)))
        evhttp_send_error(request, HTTP_SERVUNAVAIL, "Out of memory");
    else
        evhttp_send_reply(request, HTTP_OK, "OK", NULL);
    buffer_free(&body);
}

static void on_request(struct evhttp_request *request, void *context)
{
    const struct http *http = context;
    if (!http->stats) {
        evhttp_send_error(request, HTTP_SERVUNAVAIL, "Loading or saving the cache");
        return;
    }
    const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));
    for (size_t at = 0; path && at < COUNT_OF(routes); at++) {
        if (!strcmp(path, routes[at].path) && (http->shows_keys || !routes[at].shows_keys)) {
            serve(request, http->stats, &routes[at]);
            return;
        }
    }
    evhttp_send_error(request, HTTP_NOTFOUND, NULL);
}

/* libevent does not count its HTTP connections, but each adds at least one event to the loop. */
static bool is_crowded(struct event_base *events)
{
    return event_base_get_num_events(events, EVENT_BASE_COUNT_ADDED) >= HTTP_CONNECTIONS_MAX;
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

/* Stops accepting for a moment. This is also the callback for a failed accept, which libevent would
 * otherwise retry in a busy loop. */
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
    const struct http *http = context;
    for (size_t at = 0; at < http->count && is_crowded(events); at++) {
        if (http->listeners[at])
            pause_listener(http->listeners[at], NULL);
    }
    struct bufferevent *stream = bufferevent_socket_new(events, -1, 0);
    /* Bounds what a client can send ahead while it leaves a reply unread. */
    if (stream)
        bufferevent_setwatermark(stream, EV_READ, 0, 2 * HTTP_REQUEST_MAX);
    return stream;
}

struct http *http_create(const struct endpoint *endpoint, bool shows_keys, struct buffer *error)
{
    struct http *http = calloc(1, sizeof *http);
    if (!http) {
        buffer_append_text(error, "out of memory");
        return NULL;
    }
    http->shows_keys = shows_keys;
    http->count = address_resolve(endpoint->host, endpoint->port, http->addresses, error);
    if (http->count)
        return http;
    buffer_append_text(error, "; check --metrics");
    free(http);
    return NULL;
}

bool http_check(const struct http *http, const struct listeners *listeners, struct buffer *error)
{
    for (size_t at = 0; at < http->count; at++) {
        if (!listeners_leave_free(listeners, &http->addresses[at], "--metrics", error))
            return false;
    }
    for (size_t at = 0; at < http->count; at++) {
        if (address_is_ours(&http->addresses[at]))
            return true;
    }
    return address_explain(&http->addresses[http->count - 1], "--metrics", error);
}

static bool adopt_socket(struct http *http, struct event_base *events, size_t at, int socket)
{
    struct evconnlistener *listener = evconnlistener_new(
        events, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, socket);
    if (!listener) {
        close(socket);
        return false;
    }
    if (!evhttp_bind_listener(http->evhttp, listener)) {
        evconnlistener_free(listener);
        return false;
    }
    evconnlistener_set_error_cb(listener, pause_listener);
    address_of_socket(socket, &http->addresses[at]);
    http->listeners[at] = listener;
    return true;
}

bool http_listen(struct http *http, struct event_base *events, struct buffer *error)
{
    http->evhttp = evhttp_new(events);
    if (!http->evhttp)
        return FAIL(error, "out of memory");
    evhttp_set_allowed_methods(http->evhttp, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
    evhttp_set_timeout(http->evhttp, HTTP_TIMEOUT_SECONDS);
    evhttp_set_max_headers_size(http->evhttp, HTTP_REQUEST_MAX);
    evhttp_set_max_body_size(http->evhttp, 0);
    evhttp_set_gencb(http->evhttp, on_request, http);
    evhttp_set_bevcb(http->evhttp, on_connection, http);

    bool bound = false;
    for (size_t at = 0; at < http->count; at++) {
        int socket = address_listen(&http->addresses[at], HTTP_CONNECTIONS_MAX);
        bool dispensable = bound || at + 1 < http->count;
        if (socket < 0 && dispensable && (errno == EADDRNOTAVAIL || errno == EAFNOSUPPORT))
            continue;
        if (socket < 0)
            return address_explain(&http->addresses[at], "--metrics", error);
        if (!adopt_socket(http, events, at, socket))
            return FAIL(error, "out of memory");
        bound = true;
    }
    return true;
}

void http_set_stats(struct http *http, struct stats_registry *stats)
{
    http->stats = stats;
}

void http_destroy(struct http *http)
{
    if (http->evhttp)
        evhttp_free(http->evhttp);
    free(http);
}

void http_warn_if_open(const struct http *http)
{
    char text[ADDRESS_TEXT_MAX];
    if (!address_is_loopback(&http->addresses[0]))
        log_line(LOG_ALWAYS,
                 "warning: --metrics %s is beyond loopback and has no authentication: whoever "
                 "reaches it can read the statistics%s",
                 address_text(&http->addresses[0], text),
                 http->shows_keys ? ", and the hottest keys" : "");
}

void http_announce(const struct http *http)
{
    char text[ADDRESS_TEXT_MAX];
    for (size_t at = 0; at < http->count; at++) {
        if (http->listeners[at])
            printf("nbqcached: status page on http://%s/\n",
                   address_text(&http->addresses[at], text));
    }
}
