#include "base/small_file.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/compiler.h"

void small_file_read(const char *path, char *text, size_t size)
{
    int file = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = file < 0 ? 0 : read(file, text, size - 1);
    text[MAX_OF(length, 0)] = '\0';
    if (file >= 0)
        close(file);
}
