/* The server's certificates and TLS options. */
#pragma once

#include <openssl/ssl.h>

#include "base/buffer.h"
#include "config/options.h"
#include "observe/sample.h"

/* On failure both put one line with the cause, without a line end, into `error`. */
struct tls *tls_create(const struct tls_settings *settings, struct buffer *error);
/* Reads the files again, from any thread. A failure keeps the old certificates. */
bool tls_refresh(struct tls *tls, struct buffer *error);

void tls_destroy(struct tls *tls);

/* Any thread may call this. Returns NULL if memory runs out. */
SSL *tls_new_ssl(struct tls *tls, enum tls_choice choice);

/* Returns the cause of this thread's latest OpenSSL failure, and clears the record of it. */
const char *tls_take_error(void);

/* Fits stats_source.collect, with the struct tls as its context. */
void tls_collect_stats(void *context, struct sample *sample);
