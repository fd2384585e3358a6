#include "tools/sim/scratch.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int scratch_open(struct fault *fault)
{
    const char *folder = getenv("TMPDIR");
    if (!folder || !*folder)
        folder = "/tmp";
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/nbq-sim-XXXXXX", folder);
    int fd = mkstemp(path);
    if (fd >= 0)
        unlink(path);
    else
        fault_record(fault,
                     "it must be read more than once, and cannot be copied to %s: %s; set TMPDIR",
                     folder, strerror(errno));
    return fd;
}
