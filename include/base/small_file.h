/* The short files in which the kernel describes the machine and the process. */
#pragma once

#include <stddef.h>

/* Reads up to `size` - 1 bytes and terminates them. `text` is left empty if the file cannot be
 * read. It allocates nothing. */
void small_file_read(const char *path, char *text, size_t size);
