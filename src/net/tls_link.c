#include "net/tls_link.h"

#include <openssl/err.h>
#include <stdlib.h>

static int read_arrived(BIO *bio, char *out, size_t most, size_t *length)
{
    struct tls_link *link = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    *length = MIN_OF(most, link->arrived_length);
    if (!*length) {
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(out, link->arrived, *length);
    link->arrived += *length;
    link->arrived_length -= *length;
    return 1;
}

static int write_sealed(BIO *bio, const char *bytes, size_t length, size_t *written)
{
    struct tls_link *link = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    if (!link->sealed.failed)
        buffer_append(&link->sealed, bytes, length);
    *written = link->sealed.failed ? 0 : length;
    return !link->sealed.failed;
}

static long control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

/* Made at the first need, and kept. Only the accepting thread comes here. */
static BIO_METHOD *link_method(void)
{
    static BIO_METHOD *method;
    if (!method && (method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "nbqcached link"))) {
        BIO_meth_set_read_ex(method, read_arrived);
        BIO_meth_set_write_ex(method, write_sealed);
        BIO_meth_set_ctrl(method, control);
    }
    return method;
}

struct tls_link *tls_link_create(struct tls *tls)
{
    struct tls_link *link = calloc(1, sizeof *link);
    SSL *ssl = tls_new_session(tls);
    const BIO_METHOD *method = link_method();
    BIO *bio = link && ssl && method ? BIO_new(method) : NULL;
    if (!bio) {
        SSL_free(ssl);
        free(link);
        ERR_clear_error();
        return NULL;
    }
    BIO_set_data(bio, link);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl, bio, bio);
    SSL_set_accept_state(ssl);
    link->ssl = ssl;
    return link;
}

void tls_link_destroy(struct tls_link *link)
{
    /* Keeps the session resumable: most clients close without a goodbye. */
    if (link->state != TLS_FAILED)
        SSL_set_shutdown(link->ssl, SSL_SENT_SHUTDOWN);
    SSL_free(link->ssl);
    buffer_free(&link->sealed);
    free(link);
}

static void note_stop(struct tls_link *link)
{
    if (SSL_get_shutdown(link->ssl) & SSL_RECEIVED_SHUTDOWN && !ERR_peek_error())
        link->state = TLS_ENDED;
    else if (!SSL_want_read(link->ssl) || link->arrived_length || ERR_peek_error())
        link->state = TLS_FAILED;
}

size_t tls_link_decrypt(struct tls_link *link, const char *cipher, size_t length, char *plain)
{
    link->arrived = cipher;
    link->arrived_length = length;
    if (link->state == TLS_HANDSHAKING) {
        ERR_clear_error();
        if (SSL_do_handshake(link->ssl) != 1) {
            note_stop(link);
            return 0;
        }
        link->state = TLS_OPEN;
        link->established = true;
    }

    size_t total = 0;
    while (link->arrived_length || SSL_has_pending(link->ssl)) {
        size_t part = 0;
        if (!SSL_read_ex(link->ssl, plain + total, TLS_RECORD_BYTES, &part)) {
            note_stop(link);
            break;
        }
        total += part;
    }
    return total;
}

bool tls_link_encrypt(struct tls_link *link, const char *plain, size_t length)
{
    size_t written;
    if (link->state != TLS_FAILED && SSL_write_ex(link->ssl, plain, length, &written))
        return true;
    link->state = TLS_FAILED;
    ERR_clear_error();
    return false;
}

void tls_link_say_goodbye(struct tls_link *link)
{
    if (link->established && link->state != TLS_FAILED)
        SSL_shutdown(link->ssl);
    ERR_clear_error();
}

void tls_link_mark_sent(struct tls_link *link, size_t length)
{
    link->sent += length;
    if (link->sent == link->sealed.length) {
        buffer_free(&link->sealed);
        link->sent = 0;
    }
}
