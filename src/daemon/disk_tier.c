#include "daemon/disk_tier.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "base/path.h"
#include "cache/disk.h"

bool disk_tier_check(const struct settings *settings, struct buffer *error)
{
    const struct cache_disk_config *config = &settings->cache.disk;
    for (unsigned at = 0; at < config->path_count; at++) {
        const char *path = config->paths[at].path;
        struct stat status;
        if (!path_folder_allows(path, F_OK))
            return FAIL(error, "ext_path %s: %s", path, strerror(errno));
        if (!stat(path, &status) && !S_ISREG(status.st_mode))
            return FAIL(error, "ext_path %s: it is not a regular file", path);
    }
    return true;
}

bool disk_tier_open(struct cache *cache, struct settings *settings, struct buffer *error)
{
    struct cache_disk_config *config = &settings->cache.disk;
    config->no_io_uring = settings->io == IO_SYSCALLS;
    size_t mark = error->length;
    buffer_append_text(error, "ext_path ");
    if (!cache_disk_open(cache, config, error))
        return false;
    error->length = mark;
    return true;
}

bool disk_tier_start(struct cache *cache, struct buffer *error)
{
    return cache_disk_start(cache) ||
           FAIL(error, "ext_path: cannot put the files into service: %s", strerror(errno));
}

static bool save_state(void *cache, struct buffer *state)
{
    bool saved = cache_disk_save(cache, state);
    if (!saved)
        log_line(LOG_ALWAYS, "ext_path: the values on disk will not outlast the restart: %s",
                 strerror(errno));
    return saved;
}

static bool load_state(void *cache, const char *state, size_t length)
{
    return cache_disk_load(cache, state, length);
}

struct restart_tier disk_tier_for_restart(struct cache *cache)
{
    return (struct restart_tier){save_state, load_state, cache};
}
