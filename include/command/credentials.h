/* The users and passwords of -Y: one user:password a line. */
#pragma once

#include "base/buffer.h"

/* On failure puts one line with the file, line and cause, without a line end, into `error`. */
struct credentials *credentials_load(const char *path, struct buffer *error);
void credentials_destroy(struct credentials *credentials);

/* Takes the same time whichever user or byte differs. */
bool credentials_match(const struct credentials *credentials, const char *user, size_t user_length,
                       const char *password, size_t password_length);
