/* One connection's TLS. It knows no socket: ciphertext is handed in and taken out, so that it
 * travels in the same batches as plain traffic. */
#pragma once

#include "net/tls.h"

enum {
    TLS_RECORD_BYTES = 16 << 10
};

enum tls_connection_state {
    TLS_HANDSHAKING,
    TLS_OPEN,
    TLS_ENDED, /* the client will send no more */
    TLS_FAILED,
};

struct tls_connection {
    SSL *ssl;
    enum tls_connection_state state;
    bool established;       /* the handshake succeeded, whatever came after */
    struct buffer outgoing; /* ciphertext for the client */
    size_t sent;            /* the bytes of `outgoing` that have been sent */
    const char *incoming;   /* ciphertext from the client, until it has all been read */
    size_t incoming_length;
};

/* Uses the current certificates. Returns NULL if memory runs out. */
struct tls_connection *tls_connection_create(struct tls *config, enum tls_choice choice);
void tls_connection_destroy(struct tls_connection *tls);

/* Decrypts all of the ciphertext and returns the length of the plaintext. That can be up to
 * TLS_RECORD_BYTES longer, if it completes a record that began in an earlier call. `plain` may lie
 * in the same buffer, provided that it starts at least that far before `cipher`. Handshake messages
 * and alerts for the client are added to `outgoing`. */
size_t tls_connection_decrypt(struct tls_connection *tls, const char *cipher, size_t length,
                              char *plain);

/* The same in steps, after the handshake. The ciphertext must stay until a read has returned 0. */
void tls_connection_feed(struct tls_connection *tls, const char *cipher, size_t length);
size_t tls_connection_read(struct tls_connection *tls, char *plain, size_t most);

/* These add to `outgoing`: a record of data, and the close_notify alert, only once. */
bool tls_connection_encrypt(struct tls_connection *tls, const char *plain, size_t length);
void tls_connection_shut_down(struct tls_connection *tls);

static inline size_t tls_connection_unsent(const struct tls_connection *tls)
{
    return tls->outgoing.length - tls->sent;
}

void tls_connection_mark_sent(struct tls_connection *tls, size_t length);
