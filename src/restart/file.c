#include "restart/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/path.h"

enum {
    REPLACED_BLOCKS_MIN = 512 /* a smaller file is cut in a few milliseconds */
};

static bool name_meta_file(const char *path, char meta[PATH_MAX])
{
    return snprintf(meta, PATH_MAX, "%s.meta", path) < PATH_MAX;
}

static bool has_meta_file(const char *path)
{
    char meta[PATH_MAX];
    return name_meta_file(path, meta) && !access(meta, F_OK);
}

/* If it stayed, a memcached that is started later would take our file for its memory. */
static void remove_meta_file(const char *path)
{
    static const char first_line[] = "Tmain\n";
    char meta[PATH_MAX], start[sizeof first_line] = {0};
    int fd = name_meta_file(path, meta) ? open(meta, O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1;
    if (fd < 0)
        return;
    store_read_at(fd, start, sizeof start - 1, 0);
    close(fd);
    if (!strcmp(start, first_line))
        unlink(meta);
}

static bool may_overwrite(const char *path, enum store_content content,
                          const struct store_input *input, struct buffer *error)
{
    if (content == STORE_LATER)
        return FAIL(error,
                    "it has version %u of the format, and this release reads up to version %d; run "
                    "the later release, or remove the file to start empty",
                    (unsigned)input->version, STORE_VERSION);
    return content != STORE_FOREIGN || has_meta_file(path) ||
           FAIL(error, "it is not a restart file of nbqcached, and is left as it is; name another "
                       "file, or remove this one");
}

bool restart_file_open(struct restart_file *file, const char *path, struct buffer *error)
{
    *file = (struct restart_file){.name = path};
    if (!store_file_open(&file->store, path, error))
        return false;
    file->content = store_input_init(&file->input, file->store.fd);
    if (may_overwrite(path, file->content, &file->input, error) &&
        store_file_make_private(&file->store, error))
        return true;
    store_file_close(&file->store);
    return false;
}

bool restart_file_check(const char *path, struct buffer *error)
{
    struct stat status;
    if (stat(path, &status))
        return (errno == ENOENT && path_folder_allows(path, F_OK)) ||
               FAIL(error, "%s", strerror(errno));
    if (!S_ISREG(status.st_mode))
        return FAIL(error, "it is not a regular file");
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return FAIL(error, "%s", strerror(errno));
    struct store_input input;
    enum store_content content = store_input_init(&input, fd);
    close(fd);
    return may_overwrite(path, content, &input, error);
}

/* It is cut before it is closed, because a bind mount may still show it. */
static void *free_replaced(void *context)
{
    const struct restart_file *file = context;
    if (!ftruncate(file->replaced, 0))
        fsync(file->replaced);
    close(file->replaced);
    return NULL;
}

static void wait_for_freer(struct restart_file *file)
{
    if (file->has_freer)
        pthread_join(file->freer, NULL);
    file->has_freer = false;
}

/* Freeing a file's blocks takes a fifth as long as loading them, and clients need not wait. */
bool restart_file_empty(struct restart_file *file, struct buffer *error)
{
    bool large = file->input.blocks >= REPLACED_BLOCKS_MIN;
    file->replaced = large ? store_file_replace(&file->store) : -1;
    if (file->replaced >= 0) {
        file->has_freer = !pthread_create(&file->freer, NULL, free_replaced, file);
        if (!file->has_freer)
            free_replaced(file);
    } else if (!store_file_empty(&file->store, error)) {
        return false;
    }
    remove_meta_file(file->name);
    file->name = NULL;
    return true;
}

bool restart_file_reclaim(struct restart_file *file, struct buffer *error)
{
    wait_for_freer(file);
    struct stat status;
    if (store_file_is_at_path(&file->store) && !fstat(file->store.fd, &status) && !status.st_size)
        return store_file_make_private(&file->store, error);
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s", file->store.path);
    store_file_close(&file->store);
    bool reclaimed = restart_file_open(file, path, error) && restart_file_empty(file, error);
    wait_for_freer(file); /* the save may need the space */
    return reclaimed;
}

void restart_file_close(struct restart_file *file)
{
    wait_for_freer(file);
    store_file_close(&file->store);
}
