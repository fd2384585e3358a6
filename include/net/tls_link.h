/* One connection's TLS. It knows no socket: ciphertext is handed in and taken out, so that it
 * travels in the same batches as plain traffic. */
#pragma once

#include <openssl/ssl.h>

#include "net/tls.h"

enum {
    TLS_RECORD_BYTES = 16 << 10
};

enum tls_link_state {
    TLS_HANDSHAKING,
    TLS_OPEN,
    TLS_ENDED, /* the client will send no more */
    TLS_FAILED,
};

struct tls_link {
    SSL *ssl;
    enum tls_link_state state;
    bool established;     /* the handshake succeeded, whatever came after */
    struct buffer sealed; /* ciphertext for the client, */
    size_t sent;          /* of which so much has gone */
    const char *arrived;  /* ciphertext from the client, during tls_link_decrypt() */
    size_t arrived_length;
};

/* A session under the current certificates. Both return NULL when memory runs out. */
SSL *tls_new_session(struct tls *tls);
struct tls_link *tls_link_create(struct tls *tls);
void tls_link_destroy(struct tls_link *link);

/* Takes all of the ciphertext and returns the length of the plaintext, which an earlier, partial
 * record can make up to TLS_RECORD_BYTES longer. `plain` may lie in the same buffer, that far or
 * further ahead of `cipher`. The handshake's answers and alerts are added to `sealed`. */
size_t tls_link_decrypt(struct tls_link *link, const char *cipher, size_t length, char *plain);

/* These add to `sealed`. */
bool tls_link_encrypt(struct tls_link *link, const char *plain, size_t length);
void tls_link_say_goodbye(struct tls_link *link);

static inline size_t tls_link_unsent(const struct tls_link *link)
{
    return link->sealed.length - link->sent;
}

void tls_link_mark_sent(struct tls_link *link, size_t length);

/* The cause of this thread's latest OpenSSL failure. Clears the record of it. */
const char *tls_take_error(void);
