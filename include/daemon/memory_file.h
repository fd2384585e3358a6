/* -e: loads the cache at the start and saves it at the end, and tells the log, systemd and the
 * statistics about it. Calls that fail put one line with the cause into `error`. */
#pragma once

#include "config/options.h"
#include "observe/sample.h"
#include "restart/file.h"
#include "restart/load.h"

struct memory_file {
    /* The owner sets these. */
    const struct options *options;
    struct cache *cache;
    const struct restart_tier *tier; /* or NULL */
    /* Is called on the caller's thread a few times a second while the work goes on. Returns true if
     * the daemon has been told to stop. */
    bool (*poll)(void *context);
    void *context;

    /* The file has been emptied, so the cache may be used and must be saved. After a load that was
     * stopped this is false, and the file is as it was. */
    bool in_service;

    struct restart_file file; /* the rest is private */
    struct restart_loaded loaded;
    int64_t load_nanos;
};

bool memory_file_check(const struct options *options, struct buffer *error);
/* Call it as the user who is to own the file. */
bool memory_file_open(struct memory_file *memory, struct buffer *error);
/* Nothing else may use the cache during these two, and nothing after the second. */
bool memory_file_load(struct memory_file *memory, struct buffer *error);
bool memory_file_save(struct memory_file *memory, struct buffer *error);
/* Lets another daemon have the file. Does nothing if it is not open. */
void memory_file_close(struct memory_file *memory);

/* Fits stats_source.collect. */
void memory_file_collect_stats(void *memory, struct sample *sample);
