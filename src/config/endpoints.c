#include "config/endpoints.h"

#include "base/failure.h"
#include "base/number.h"

static const char *const tls_prefixes[] = {
    [TLS_AS_CONFIGURED] = "",
    [TLS_NONE] = "notls:",
    [TLS_BASIC] = "btls:",
    [TLS_MUTUAL] = "mtls:",
};

static const char *const protocol_names[] = {
    [PROTOCOL_AUTO] = "negotiating",
    [PROTOCOL_TEXT] = "ascii",
    [PROTOCOL_BINARY] = "binary",
};

static bool read_port(const char *text, int *port, struct buffer *error)
{
    uint64_t number;
    if (!strcmp(text, "-1"))
        *port = OPTIONS_ANY_PORT;
    else if (number_parse(text, strlen(text), &number) && number <= UINT16_MAX)
        *port = (int)number;
    else
        return FAIL(error, "a port is a number from 1 to 65535");
    return true;
}

/* Parses HOST, HOST:PORT, an IPv6 address, or one in brackets with or without :PORT. The endpoint
 * points into `text`, which is changed. */
static bool read_endpoint(char *text, struct endpoint *endpoint, struct buffer *error)
{
    char *colon = strchr(text, ':');
    if (*text == '[') {
        char *bracket = strchr(++text, ']');
        if (!bracket || (bracket[1] && bracket[1] != ':'))
            return FAIL(error, "write an IPv6 address as [::1] or [::1]:11211");
        *bracket = '\0';
        colon = bracket[1] ? bracket + 1 : NULL;
    } else if (colon && strchr(colon + 1, ':')) {
        colon = NULL;
    }
    endpoint->host = text;
    endpoint->port = 0;
    if (colon) {
        *colon = '\0';
        if (!read_port(colon + 1, &endpoint->port, error))
            return false;
        if (!endpoint->port)
            endpoint->port = OPTIONS_ANY_PORT;
    }
    return *text || FAIL(error, "give a host, such as 127.0.0.1, or * for every interface");
}

/* Takes `word`[NAME]: or `word`_NAME_: off the front of `*text`, and returns NAME, or NULL. */
static const char *take_label(char **text, const char *word)
{
    size_t length = strlen(word);
    if (strncmp(*text, word, length) != 0 || ((*text)[length] != '[' && (*text)[length] != '_'))
        return NULL;
    char *name = *text + length + 1, *end = strstr(name, name[-1] == '[' ? "]:" : "_:");
    if (!end)
        return NULL;
    *end = '\0';
    *text = end + 2;
    return name;
}

static bool read_protocol(const char *name, struct service *service, struct buffer *error)
{
    for (size_t at = 0; at < COUNT_OF(protocol_names); at++) {
        if (!strcmp(name, protocol_names[at])) {
            service->has_protocol = true;
            service->protocol = (enum protocol_choice)at;
            return true;
        }
    }
    return FAIL(error, "proto[%s] is not supported; choose ascii, binary or negotiating", name);
}

/* Takes the prefixes off the front of `*text`. A tag only selects routes in memcached's proxy, so
 * it changes nothing here, as in a memcached without one. */
static bool read_service(char **text, struct service *service, struct buffer *error)
{
    *service = (struct service){0};
    for (const char *before = NULL; before != *text;) {
        before = *text;
        for (size_t at = TLS_NONE; at < COUNT_OF(tls_prefixes) && !service->tls; at++) {
            if (!strncmp(*text, tls_prefixes[at], strlen(tls_prefixes[at]))) {
                service->tls = (enum tls_choice)at;
                *text += strlen(tls_prefixes[at]);
            }
        }
        const char *protocol = take_label(text, "proto");
        if (protocol && !read_protocol(protocol, service, error))
            return false;
        take_label(text, "tag");
    }
    return true;
}

static void show_endpoint(const struct endpoint *endpoint, struct buffer *text)
{
    bool brackets = endpoint->port && strchr(endpoint->host, ':');
    buffer_append_text(text, tls_prefixes[endpoint->service.tls]);
    if (endpoint->service.has_protocol)
        buffer_printf(text, "proto[%s]:", protocol_names[endpoint->service.protocol]);
    buffer_printf(text, "%s%s%s", brackets ? "[" : "", endpoint->host, brackets ? "]" : "");
    if (endpoint->port)
        buffer_printf(text, ":%d", MAX_OF(endpoint->port, 0));
}

static bool parse_port(const struct option_use *use)
{
    use->options->port_given = true;
    return read_port(use->value, use->field, use->error);
}

static void show_port(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_printf(text, "%d", *(const int *)field);
}

static bool parse_udp_port(const struct option_use *use)
{
    int port;
    if (!read_port(use->value, &port, use->error))
        return false;
    if (!port)
        return true;
    /* Many deployments still name the port that was once the default, and have no client on it. */
    if (!use->options->as_memcached)
        return FAIL(use->error,
                    "not supported: nbqcached has no UDP; give 0 or remove this option");
    if (!use->options->port_given)
        use->options->port = port; /* as in memcached */
    options_warn(use->options, "-U %d: nbqcached has no UDP, so clients must use TCP", port);
    return true;
}

static void show_udp_port(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row, (void)field;
    buffer_append_text(text, "0");
}

static bool parse_listen(const struct option_use *use)
{
    struct options *options = use->options;
    char *list = options_keep(options, use->value, strlen(use->value));
    if (!list)
        return FAIL(use->error, "out of memory");
    unsigned before = options->listen_count;
    for (char *rest, *entry = strtok_r(list, ",; ", &rest); entry;
         entry = strtok_r(NULL, ",; ", &rest)) {
        if (options->listen_count == OPTIONS_LISTEN_MAX)
            return FAIL(use->error, "give at most %d addresses", OPTIONS_LISTEN_MAX);
        struct endpoint *endpoint = &options->listen[options->listen_count];
        char *address = entry;
        if (!read_service(&address, &endpoint->service, use->error) ||
            !read_endpoint(address, endpoint, use->error))
            return false;
        options->listen_count++;
    }
    return options->listen_count > before || FAIL(use->error, "give an address");
}

static void show_listen(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    const struct options *options = field;
    if (!options->listen_count)
        buffer_append_text(text,
                           options->socket_path || options->as_memcached ? "NULL" : "localhost");
    for (unsigned at = 0; at < options->listen_count; at++) {
        buffer_append_text(text, at ? "," : "");
        show_endpoint(&options->listen[at], text);
    }
}

static bool parse_metrics(const struct option_use *use)
{
    struct endpoint *endpoint = use->field;
    char *text = options_keep(use->options, use->value, strlen(use->value));
    if (!text)
        return FAIL(use->error, "out of memory");
    return read_endpoint(text, endpoint, use->error) &&
           (endpoint->port || FAIL(use->error, "give an address and a port, as 127.0.0.1:9150"));
}

static void show_metrics(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    const struct endpoint *endpoint = field;
    if (endpoint->host)
        show_endpoint(endpoint, text);
    else
        buffer_append_text(text, "NULL");
}

const struct option_type option_port = {parse_port, show_port};
const struct option_type option_udp_port = {parse_udp_port, show_udp_port};
const struct option_type option_listen = {parse_listen, show_listen};
const struct option_type option_metrics = {parse_metrics, show_metrics};
