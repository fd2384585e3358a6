#include "tools/workload/dialog.h"

#include <arpa/inet.h>
#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <string.h>

#include "base/buffer.h"

enum {
    BINARY_REQUEST = 0x80,
    BINARY_REPLY = 0x81,
    SASL_AUTH = 0x21,
    STATUS_UNKNOWN_COMMAND = 0x81, /* from a server that has no passwords */
};

struct binary_header {
    uint8_t magic, opcode;
    uint16_t key_length;
    uint8_t extras_length, data_type;
    uint16_t status;
    uint32_t body_length, opaque;
    uint64_t cas;
};

static bool wait_for(const struct transport *transport, short events, double timeout,
                     struct fault *fault)
{
    struct pollfd socket = {transport->fd, events, 0};
    int ready = poll(&socket, 1, (int)MIN_OF(timeout * 1000, INT_MAX));
    return ready > 0 ||
           fault_set(fault, "%s", ready ? strerror(errno) : "the server does not answer");
}

bool dialog_send(struct transport *transport, const void *bytes, size_t length, double timeout,
                 struct fault *fault)
{
    for (size_t sent = 0; sent < length;) {
        ssize_t moved = transport_send(transport, (const char *)bytes + sent, length - sent, fault);
        if (moved < 0 || (!moved && !wait_for(transport, POLLOUT, timeout, fault)))
            return false;
        sent += (size_t)moved;
    }
    return true;
}

static bool receive(struct transport *transport, void *bytes, size_t length, double timeout,
                    struct fault *fault)
{
    for (size_t got = 0; got < length;) {
        ssize_t moved = transport_receive(transport, (char *)bytes + got, length - got, fault);
        if (moved < 0 || (!moved && !wait_for(transport, POLLIN, timeout, fault)))
            return false;
        got += (size_t)moved;
    }
    return true;
}

bool dialog_read_line(struct transport *transport, char *line, size_t room, double timeout,
                      struct fault *fault)
{
    size_t length = 0;
    for (char byte = 0; byte != '\n';) {
        if (!receive(transport, &byte, 1, timeout, fault))
            return false;
        if (byte != '\r' && byte != '\n' && length + 1 < room)
            line[length++] = byte;
    }
    line[length] = '\0';
    return true;
}

static bool refused(const struct server_options *options, struct fault *fault)
{
    return fault_set(fault, "the user '%s' cannot log in with that password", options->user);
}

static bool send_buffer(struct transport *transport, struct buffer *request, double timeout,
                        struct fault *fault)
{
    bool sent = request->failed
                    ? fault_set(fault, "out of memory")
                    : dialog_send(transport, request->bytes, request->length, timeout, fault);
    buffer_free(request);
    return sent;
}

static bool log_in_text(struct transport *transport, const struct server_options *options,
                        struct fault *fault)
{
    /* A server without passwords would store the login as an item, so ask first. Not with "mn":
     * before a login, memcached 1.6.45 hangs up on that. */
    static const char probe[] = "version\r\n";
    char reply[200];
    if (!dialog_send(transport, probe, strlen(probe), options->timeout, fault) ||
        !dialog_read_line(transport, reply, sizeof reply, options->timeout, fault))
        return false;
    if (!strstr(reply, "unauthenticated"))
        return true;
    struct buffer request = {0};
    buffer_printf(&request, "set login 0 0 %zu\r\n%s %s\r\n",
                  strlen(options->user) + 1 + strlen(options->password), options->user,
                  options->password);
    return send_buffer(transport, &request, options->timeout, fault) &&
           dialog_read_line(transport, reply, sizeof reply, options->timeout, fault) &&
           (!strcmp(reply, "STORED") || refused(options, fault));
}

static bool log_in_binary(struct transport *transport, const struct server_options *options,
                          struct fault *fault)
{
    size_t user = strlen(options->user), password = strlen(options->password);
    struct binary_header header = {.magic = BINARY_REQUEST,
                                   .opcode = SASL_AUTH,
                                   .key_length = htons(strlen("PLAIN")),
                                   .body_length = htonl(sizeof "PLAIN" + user + 1 + password)};
    struct buffer request = {0};
    buffer_append(&request, &header, sizeof header);
    buffer_append(&request, "PLAIN", sizeof "PLAIN"); /* its NUL ends the empty identity */
    buffer_append(&request, options->user, user + 1);
    buffer_append(&request, options->password, password);
    if (!send_buffer(transport, &request, options->timeout, fault) ||
        !receive(transport, &header, sizeof header, options->timeout, fault))
        return false;
    char message[200];
    if (header.magic != BINARY_REPLY || ntohl(header.body_length) > sizeof message)
        return fault_set(fault, "it does not speak the binary protocol");
    return receive(transport, message, ntohl(header.body_length), options->timeout, fault) &&
           (!header.status || ntohs(header.status) == STATUS_UNKNOWN_COMMAND ||
            refused(options, fault));
}

bool dialog_log_in(struct transport *transport, const struct server_options *options, bool binary,
                   struct fault *fault)
{
    return !options->user || (binary ? log_in_binary : log_in_text)(transport, options, fault);
}
