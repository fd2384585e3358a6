#include "tools/workload/transport.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/number.h"

static const char *tls_cause(void)
{
    unsigned long error = ERR_get_error();
    const char *reason =
        ERR_SYSTEM_ERROR(error) ? strerror(ERR_GET_REASON(error)) : ERR_reason_error_string(error);
    return reason ? reason : "the server closed the connection";
}

static bool open_tls(struct endpoint *endpoint, struct fault *fault)
{
    const struct server_options *options = endpoint->options;
    SSL_CTX *tls = endpoint->tls = SSL_CTX_new(TLS_client_method());
    if (!tls)
        return fault_set(fault, "cannot set up TLS: %s", tls_cause());
    SSL_CTX_set_mode(tls, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_set_options(tls, SSL_OP_IGNORE_UNEXPECTED_EOF | SSL_OP_NO_RENEGOTIATION);
    SSL_CTX_set_read_ahead(tls, 1);
    SSL_CTX_set_verify(tls, options->tls_insecure ? SSL_VERIFY_NONE : SSL_VERIFY_PEER, NULL);
    if (options->tls_ca && !SSL_CTX_load_verify_locations(tls, options->tls_ca, NULL))
        return fault_set(fault, "--tls-ca %s: %s", options->tls_ca, tls_cause());
    if (!options->tls_ca && !options->tls_insecure)
        SSL_CTX_set_default_verify_paths(tls);
    if (!options->tls_cert)
        return true;
    if (!SSL_CTX_use_certificate_chain_file(tls, options->tls_cert))
        return fault_set(fault, "--tls-cert %s: %s", options->tls_cert, tls_cause());
    const char *key = options->tls_key ? options->tls_key : options->tls_cert;
    return SSL_CTX_use_PrivateKey_file(tls, key, SSL_FILETYPE_PEM) ||
           fault_set(fault, "--tls-key %s: %s", key, tls_cause());
}

static bool resolve(struct endpoint *endpoint, struct fault *fault)
{
    const char *host = endpoint->options->address, *colon = strrchr(host, ':');
    size_t length = strlen(host);
    const char *port = "11211";
    /* An IPv6 address has colons of its own, and a port only behind brackets. */
    if (colon && (colon == strchr(host, ':') || colon[-1] == ']')) {
        port = colon + 1;
        length = (size_t)(colon - host);
    }
    if (length > 2 && host[0] == '[' && host[length - 1] == ']') {
        host++;
        length -= 2;
    }
    uint64_t number;
    if (!length || length >= sizeof endpoint->host || !number_parse(port, strlen(port), &number) ||
        !number || number > UINT16_MAX || strspn(host, "0123456789") >= length)
        return fault_set(fault, "expected HOST:PORT, [IPV6]:PORT, or a socket's path with a slash");
    memcpy(endpoint->host, host, length);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    int error = getaddrinfo(endpoint->host, port, &hints, &endpoint->addresses);
    return !error || fault_set(fault, "cannot find the host: %s", gai_strerror(error));
}

bool endpoint_open(struct endpoint *endpoint, const struct server_options *options,
                   struct fault *fault)
{
    *endpoint = (struct endpoint){.options = options};
    return (!options->tls || open_tls(endpoint, fault)) &&
           (strchr(options->address, '/') || resolve(endpoint, fault));
}

void endpoint_close(struct endpoint *endpoint)
{
    if (endpoint->addresses)
        freeaddrinfo(endpoint->addresses);
    SSL_CTX_free(endpoint->tls);
}

/* The socket's time limits bound connect() and the handshake. */
static bool try_address(struct transport *transport, const struct sockaddr *address,
                        socklen_t length, double timeout)
{
    transport_close(transport);
    int fd = transport->fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0), on = 1;
    if (fd < 0)
        return false;
    struct timeval limit = {(time_t)timeout, (suseconds_t)((uint64_t)(timeout * 1e6) % 1000000)};
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    if (address->sa_family != AF_UNIX)
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    return connect(fd, address, length) == 0;
}

static bool try_endpoint(struct transport *transport, struct endpoint *endpoint)
{
    const struct server_options *options = endpoint->options;
    if (!endpoint->addresses) {
        struct sockaddr_un address = {.sun_family = AF_UNIX};
        errno = ENAMETOOLONG;
        return memccpy(address.sun_path, options->address, '\0', sizeof address.sun_path) &&
               try_address(transport, (struct sockaddr *)&address, sizeof address,
                           options->timeout);
    }
    const struct addrinfo *known = endpoint->reachable;
    for (const struct addrinfo *at = known ? known : endpoint->addresses; at; at = at->ai_next) {
        if (try_address(transport, at->ai_addr, at->ai_addrlen, options->timeout)) {
            endpoint->reachable = at;
            return true;
        }
        if (known || errno == EINTR)
            break;
    }
    return false;
}

static bool expect_host(SSL *tls, const char *host)
{
    struct in6_addr address;
    if (inet_pton(AF_INET, host, &address) || inet_pton(AF_INET6, host, &address))
        return X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(tls), host);
    return !*host || (SSL_set_tlsext_host_name(tls, host) && SSL_set1_host(tls, host));
}

static bool shake_hands(struct transport *transport, const struct endpoint *endpoint,
                        struct fault *fault)
{
    SSL *tls = transport->tls = SSL_new(endpoint->tls);
    if (!tls || !SSL_set_fd(tls, transport->fd) || !expect_host(tls, endpoint->host))
        return fault_set(fault, "cannot set up TLS: %s", tls_cause());
    int result = SSL_connect(tls);
    if (result == 1)
        return true;
    long verdict = SSL_get_verify_result(tls);
    if (verdict != X509_V_OK && !endpoint->options->tls_insecure)
        return fault_set(fault,
                         "its certificate is not trusted: %s; give --tls-ca or --tls-insecure",
                         X509_verify_cert_error_string(verdict));
    return fault_set(fault, "the TLS handshake failed: %s; does this port speak TLS?",
                     SSL_get_error(tls, result) == SSL_ERROR_WANT_READ ? "no answer" : tls_cause());
}

bool transport_open(struct transport *transport, struct endpoint *endpoint, struct fault *fault)
{
    *transport = (struct transport){.fd = -1};
    if (!try_endpoint(transport, endpoint))
        return fault_set(fault, "cannot connect: %s%s",
                         strerror(errno == EINPROGRESS || errno == EAGAIN ? ETIMEDOUT : errno),
                         errno == EMFILE ? "; raise ulimit -n, or lower --connections" : "");
    if (endpoint->tls && !shake_hands(transport, endpoint, fault))
        return false;
    return fcntl(transport->fd, F_SETFL, O_NONBLOCK) == 0 ||
           fault_set(fault, "cannot set up a socket: %s", strerror(errno));
}

void transport_close(struct transport *transport)
{
    if (transport->tls && SSL_is_init_finished(transport->tls))
        SSL_shutdown(transport->tls);
    SSL_free(transport->tls);
    if (transport->fd >= 0)
        close(transport->fd);
    *transport = (struct transport){.fd = -1};
}

ssize_t transport_result(ssize_t result, struct fault *fault)
{
    if (likely(result > 0))
        return result;
    if (result == -EAGAIN || result == -EINTR)
        return 0;
    if (result == 0)
        fault_record(fault, "the server closed the connection");
    else
        fault_record(fault, "the connection was lost: %s", strerror((int)-result));
    return -1;
}

static ssize_t tls_result(SSL *tls, int result, struct fault *fault)
{
    if (likely(result > 0))
        return result;
    int system_error = errno, error = SSL_get_error(tls, result);
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
        return 0;
    if (error == SSL_ERROR_SSL)
        fault_record(fault, "TLS failed: %s", tls_cause());
    transport_result(error == SSL_ERROR_SYSCALL ? -system_error : 0, fault);
    fault_record(fault, "the connection was lost");
    return -1;
}

ssize_t transport_send(struct transport *transport, const char *bytes, size_t length,
                       struct fault *fault)
{
    if (!transport->tls) {
        ssize_t sent = send(transport->fd, bytes, length, MSG_NOSIGNAL);
        return transport_result(sent < 0 ? -errno : sent, fault);
    }
    /* Each write makes one record. */
    size_t total = 0;
    for (ssize_t sent = 1; sent && total < length; total += (size_t)sent) {
        int part = (int)MIN_OF(length - total, INT_MAX);
        sent = tls_result(transport->tls, SSL_write(transport->tls, bytes + total, part), fault);
        if (sent < 0)
            return -1;
    }
    return (ssize_t)total;
}

ssize_t transport_receive(struct transport *transport, char *bytes, size_t room,
                          struct fault *fault)
{
    if (transport->tls)
        return tls_result(transport->tls,
                          SSL_read(transport->tls, bytes, (int)MIN_OF(room, INT_MAX)), fault);
    ssize_t got = recv(transport->fd, bytes, room, 0);
    return transport_result(got < 0 ? -errno : got, fault);
}

bool transport_has_more(const struct transport *transport)
{
    return transport->tls && SSL_has_pending(transport->tls);
}
