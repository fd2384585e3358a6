#include "config/disk.h"

#include <inttypes.h>

#include "base/failure.h"
#include "base/number.h"

#define FILE_SIZE_MIN (UINT64_C(4) << 20)
#define TOTAL_SIZE_MAX (UINT64_C(32) << 40)

/* extstore can keep a file for one kind of item. Here all files are one pool. */
static bool is_bucket(const char *word)
{
    static const char *const buckets[] = {"default",     "compact", "old",
                                          "coldcompact", "chunked", "lowttl"};
    for (size_t at = 0; at < COUNT_OF(buckets); at++)
        if (!strcmp(word, buckets[at]))
            return true;
    return false;
}

static bool add_path(const struct option_use *use, const char *path, uint64_t size)
{
    struct cache_disk_config *disk = use->field;
    uint64_t total = MIN_OF(size, TOTAL_SIZE_MAX + 1);
    for (unsigned at = 0; at < disk->path_count; at++) {
        if (!strcmp(disk->paths[at].path, path))
            return FAIL(use->error, "that file is named twice");
        total += disk->paths[at].size;
    }
    if (size < FILE_SIZE_MIN)
        return FAIL(use->error, "the size must be at least 4m");
    if (total > TOTAL_SIZE_MAX)
        return FAIL(use->error, "the files may have 32t in all");
    if (disk->path_count == CACHE_DISK_PATHS_MAX)
        return FAIL(use->error, "there may be %d files at most", CACHE_DISK_PATHS_MAX);
    disk->paths[disk->path_count++] = (struct cache_disk_path){path, size};
    return true;
}

static bool parse_path(const struct option_use *use)
{
    char *path = options_keep(use->options, use->value, strlen(use->value));
    if (!path)
        return FAIL(use->error, "out of memory");
    char *colon = strrchr(path, ':');
    if (colon && is_bucket(colon + 1)) {
        struct buffer *ignored = &use->options->ignored;
        if (strcmp(colon + 1, "default") != 0)
            buffer_printf(ignored, "%sext_path's %s", ignored->length ? ", " : "", colon);
        *colon = '\0';
        colon = strrchr(path, ':');
    }
    uint64_t size;
    if (!colon || colon == path || !number_parse_size(colon + 1, 0, &size) || !size)
        return FAIL(use->error, "give a file and its size with a unit, as in /data/cache:100g");
    *colon = '\0';
    return add_path(use, path, size);
}

static void show_paths(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    const struct cache_disk_config *disk = field;
    for (unsigned at = 0; at < disk->path_count; at++)
        buffer_printf(text, "%s%s:%" PRIu64 "m", at ? "," : "", disk->paths[at].path,
                      disk->paths[at].size >> 20);
    if (!disk->path_count)
        buffer_append_text(text, "NULL");
}

static bool parse_budget(const struct option_use *use)
{
    return number_parse_size(use->value, 1, use->field) ||
           FAIL(use->error, "give the bytes a day, as in 500g");
}

static void show_budget(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_printf(text, "%" PRIu64, *(const uint64_t *)field);
}

const struct option_type option_disk_path = {parse_path, show_paths};
const struct option_type option_disk_budget = {parse_budget, show_budget};
