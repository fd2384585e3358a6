/* The users and passwords of -Y: one user:password a line. */
#pragma once

#include "base/buffer.h"

/* On failure both put one line with the file, line and cause, without a line end, into `error`. */
struct credentials *credentials_load(const char *path, struct buffer *error);
/* Reads the file again, while other threads may match. A failure keeps the old users. */
bool credentials_reload(struct credentials *credentials, struct buffer *error);
void credentials_destroy(struct credentials *credentials);

/* Takes the same time whichever user or byte differs. */
bool credentials_match(struct credentials *credentials, const char *user, size_t user_length,
                       const char *password, size_t password_length);
