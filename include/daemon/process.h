/* The process's limits, memory and user. Calls that can fail put one line with the cause into
 * `error`. The others do what they can, and log a warning about the rest. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "config/options.h"
#include "observe/sample.h"

/* The descriptors that the daemon needs beside those of its clients. */
unsigned process_reserved_descriptors(const struct options *options);
/* Lowers -c if there cannot be descriptors for so many clients. */
void process_raise_limits(struct options *options);
/* Gives the threads that are started later stacks of 1 MB. The usual 8 MB would all count under
 * strict overcommit, `ulimit -v` and `ulimit -d`. */
void process_shrink_stacks(void);
/* Does what -k, -L and -r ask for, after the last change of user. */
void process_prepare_memory(const struct options *options);
/* 0 if it cannot be read, as when descriptors have run out. */
uint64_t process_resident_bytes(void);

struct identity {
    bool changes; /* only root becomes another user */
    uid_t user;
    gid_t group;
    char name[LOGIN_NAME_MAX]; /* empty for a number that has none */
};

bool process_find_user(const struct options *options, struct identity *identity,
                       struct buffer *error);
bool process_become(const struct options *options, const struct identity *identity,
                    struct buffer *error);
/* Whether the user whom the process would become may make this file. True if that is unknown. */
bool process_may_create(const struct options *options, const struct identity *identity,
                        const char *path);

/* Fits stats_source.collect, with the options as its context. */
void process_collect_stats(void *options, struct sample *sample);
