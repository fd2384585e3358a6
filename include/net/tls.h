/* The server's certificates and TLS options. */
#pragma once

#include "base/buffer.h"
#include "config/settings.h"

/* On failure both put one line with the cause, without a line end, into `error`. */
struct tls *tls_create(const struct tls_settings *settings, struct buffer *error);
/* Reads the files again, from any thread. A failure keeps the old certificates. */
bool tls_refresh(struct tls *tls, struct buffer *error);

unsigned tls_seconds_since_refresh(const struct tls *tls);
void tls_destroy(struct tls *tls);
