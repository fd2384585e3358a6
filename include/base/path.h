/* Names of files. */
#pragma once

#include "base/buffer.h"

/* Appends the terminated path from the root, or nothing if `path` is NULL. Symbolic links are not
 * resolved, because a file is often renewed by pointing its link at another. Returns false if
 * memory runs out. */
bool path_make_absolute(struct buffer *absolute, const char *path);

/* Whether the folder in which the file would be made passes access() with this mode. Sets errno if
 * not. */
bool path_folder_allows(const char *path, int mode);
