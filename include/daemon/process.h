/* The daemon as a process: its streams, limits, user and pid file. Calls that can fail put one line
 * with the cause into `error`; those that only fall short log a warning. */
#pragma once

#include <sys/types.h>

#include "config/options.h"

/* Opens /dev/null in place of closed standard streams, so that no socket is taken for the log. */
void process_fill_streams(void);
/* From now on a log that no one reads loses lines, and holds no thread up. Call it while the
 * process still has the user that it started with. */
void process_unblock_log(void);

/* Forks, and returns in the child with a descriptor for process_detach(), or with -1 on failure.
 * The parent exits: with 0 once the child has detached, or as the child did. */
int process_fork(struct buffer *error);
/* Sends the standard streams to `log`, or nowhere if it is -1, and lets the parent go. */
void process_detach(int parent, int log, const struct options *options);
/* Makes its path absolute: it is removed after process_detach() has left the current folder. */
bool process_anchor_pid_file(struct options *options, struct buffer *error);

/* The descriptors that the daemon needs beside those of its clients. */
unsigned process_reserved_descriptors(const struct options *options);
void process_raise_limits(const struct options *options);
/* Does what -k, -L and -r ask for, after the last change of user. */
void process_prepare_memory(const struct options *options);
/* 0 if it cannot be read, as when descriptors have run out. */
uint64_t process_resident_bytes(void);

struct identity {
    bool changes; /* only root becomes another user */
    uid_t user;
    gid_t group;
};

bool process_find_user(const struct options *options, struct identity *identity,
                       struct buffer *error);
bool process_become(const struct options *options, const struct identity *identity,
                    struct buffer *error);

/* Replaces what an earlier process left there. */
void process_write_pid(const char *path);
/* Unless the file names another process by now. */
void process_remove_pid(const char *path);
