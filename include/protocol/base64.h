/* The keys of the meta flag b. */
#pragma once

#include <stddef.h>

/* Writes four characters for every three bytes, rounded up, and returns their end. */
char *base64_encode(char *out, const char *bytes, size_t length);

/* Writes at most three bytes for every four, and returns their number, or 0 for bad text. Like
 * memcached, it passes over bytes outside the alphabet and stops at the first padded group. */
size_t base64_decode(char *out, const char *text, size_t length);
