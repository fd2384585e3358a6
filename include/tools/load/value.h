/* A value is a function of its key's hash and its own length, so any reply can be checked, in this
 * run or another, without remembering what was stored. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Once, before the other calls. */
void value_init(void);

void value_write(char *out, size_t length, uint64_t hash);
bool value_is_right(const char *value, size_t length, uint64_t hash);
