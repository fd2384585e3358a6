#include "base/path.h"

#include <limits.h>
#include <stdio.h>
#include <unistd.h>

bool path_make_absolute(struct buffer *absolute, const char *path)
{
    char directory[PATH_MAX];
    if (path && path[0] != '/' && getcwd(directory, sizeof directory))
        buffer_printf(absolute, "%s/%s", directory, path);
    else if (path)
        buffer_printf(absolute, "%s", path);
    return !absolute->failed;
}

bool path_folder_allows(const char *path, int mode)
{
    const char *slash = strrchr(path, '/');
    char folder[PATH_MAX];
    snprintf(folder, sizeof folder, "%.*s.", slash ? (int)(slash + 1 - path) : 0, path);
    return !access(folder, mode);
}
