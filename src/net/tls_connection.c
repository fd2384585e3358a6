#include "net/tls_connection.h"

#include <assert.h>
#include <openssl/err.h>
#include <stdlib.h>

static int read_incoming(BIO *bio, char *out, size_t most, size_t *length)
{
    struct tls_connection *tls = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    *length = MIN_OF(most, tls->incoming_length);
    if (!*length) {
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(out, tls->incoming, *length);
    tls->incoming += *length;
    tls->incoming_length -= *length;
    return 1;
}

static int write_outgoing(BIO *bio, const char *bytes, size_t length, size_t *written)
{
    struct tls_connection *tls = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    if (!tls->outgoing.failed)
        buffer_append(&tls->outgoing, bytes, length);
    *written = tls->outgoing.failed ? 0 : length;
    return !tls->outgoing.failed;
}

static long control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

/* Made on first use, and kept. That needs no lock, because only the accepting thread calls this. */
static BIO_METHOD *bio_method(void)
{
    static BIO_METHOD *method;
    if (!method && (method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "nbqcached"))) {
        BIO_meth_set_read_ex(method, read_incoming);
        BIO_meth_set_write_ex(method, write_outgoing);
        BIO_meth_set_ctrl(method, control);
    }
    return method;
}

struct tls_connection *tls_connection_create(struct tls *config, enum tls_choice choice)
{
    struct tls_connection *tls = calloc(1, sizeof *tls);
    SSL *ssl = tls_new_ssl(config, choice);
    const BIO_METHOD *method = bio_method();
    BIO *bio = tls && ssl && method ? BIO_new(method) : NULL;
    if (!bio) {
        SSL_free(ssl);
        free(tls);
        ERR_clear_error();
        return NULL;
    }
    BIO_set_data(bio, tls);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl, bio, bio);
    SSL_set_accept_state(ssl);
    tls->ssl = ssl;
    return tls;
}

void tls_connection_destroy(struct tls_connection *tls)
{
    /* Most clients close without a close_notify, and OpenSSL would then not let them resume. */
    if (tls->state != TLS_FAILED)
        SSL_set_shutdown(tls->ssl, SSL_SENT_SHUTDOWN);
    SSL_free(tls->ssl);
    buffer_free(&tls->outgoing);
    free(tls);
}

/* Finds out why OpenSSL has stopped. Usually it only needs more input, and the state stays. */
static void update_state(struct tls_connection *tls)
{
    if (SSL_get_shutdown(tls->ssl) & SSL_RECEIVED_SHUTDOWN && !ERR_peek_error())
        tls->state = TLS_ENDED;
    else if (!SSL_want_read(tls->ssl) || tls->incoming_length || ERR_peek_error())
        tls->state = TLS_FAILED;
}

void tls_connection_feed(struct tls_connection *tls, const char *cipher, size_t length)
{
    tls->incoming = cipher;
    tls->incoming_length = length;
}

size_t tls_connection_read(struct tls_connection *tls, char *plain, size_t most)
{
    size_t length = 0;
    if ((tls->incoming_length || SSL_has_pending(tls->ssl)) &&
        !SSL_read_ex(tls->ssl, plain, most, &length))
        update_state(tls);
    return length;
}

size_t tls_connection_decrypt(struct tls_connection *tls, const char *cipher, size_t length,
                              char *plain)
{
    tls_connection_feed(tls, cipher, length);
    if (tls->state == TLS_HANDSHAKING) {
        ERR_clear_error();
        if (SSL_do_handshake(tls->ssl) != 1) {
            update_state(tls);
            return 0;
        }
        tls->state = TLS_OPEN;
        tls->established = true;
    }

    size_t total = 0;
    for (size_t part; (part = tls_connection_read(tls, plain + total, TLS_RECORD_BYTES));)
        total += part;
    return total;
}

bool tls_connection_encrypt(struct tls_connection *tls, const char *plain, size_t length)
{
    size_t written;
    if (tls->state != TLS_FAILED && SSL_write_ex(tls->ssl, plain, length, &written))
        return true;
    tls->state = TLS_FAILED;
    ERR_clear_error();
    return false;
}

void tls_connection_shut_down(struct tls_connection *tls)
{
    if (tls->established && tls->state != TLS_FAILED &&
        !(SSL_get_shutdown(tls->ssl) & SSL_SENT_SHUTDOWN))
        SSL_shutdown(tls->ssl);
    ERR_clear_error();
}

void tls_connection_mark_sent(struct tls_connection *tls, size_t length)
{
    assert(length <= tls_connection_unsent(tls));
    tls->sent += length;
    if (tls->sent == tls->outgoing.length) {
        buffer_free(&tls->outgoing);
        tls->sent = 0;
    }
}
