/* Runs the parts of one job at the same time. */
#pragma once

enum {
    PARALLEL_PARTS_MAX = 64
};

/* Calls `work` once for each part from 0 to before `parts`, each on a thread of its own, and
 * returns when all have. A part that gets no thread runs on the caller's, after part 0, so parts
 * must not wait for each other. The threads inherit the caller's signal mask. */
void parallel_run(unsigned parts, void (*work)(void *context, unsigned part), void *context);
