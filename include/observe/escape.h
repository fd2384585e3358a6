/* Keys in lines of text. A key may hold any byte, a line end too. */
#pragma once

#include "base/buffer.h"

/* Writes every byte as %XX, but for those that a URI leaves alone. */
void escape_uri(struct buffer *text, const char *bytes, size_t length);

/* Writes control bytes as %XX, and spaces too unless they are allowed. */
void escape_controls(struct buffer *text, const char *bytes, size_t length, bool allow_spaces);

/* Leaves printable ASCII alone, but for the space, % and what has a meaning in a string of JSON or
 * in HTML. It decodes as a URI does. */
void escape_readable(struct buffer *text, const char *bytes, size_t length);
