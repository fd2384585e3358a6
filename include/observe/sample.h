/* The values of all general statistics at one moment, and the calls with which a source of
 * statistics fills in its own. */
#pragma once

#include "base/compiler.h"
#include "observe/stats_table.h"

enum {
    SAMPLE_TEXT_MAX = 40 /* with the NUL */
};

struct sample {
    struct sample_value {
        uint64_t number;
        bool is_set;                /* by a source, with one of the calls below */
        char text[SAMPLE_TEXT_MAX]; /* if not empty, this is shown in place of the number */
        const char *borrowed;       /* and so is this, if not NULL */
    } values[STAT_COUNT];
    struct cache_stats cache;

    /* For `stats settings`: what was decided only when the daemon started. */
    int chosen_port;                       /* by the system, for -p -1; otherwise 0 */
    uint32_t disk_knobs[CACHE_DISK_KNOBS]; /* and what the command extstore may have changed */
    const char *disk_io;                   /* "direct" or "buffered"; NULL without a disk tier */
    const char *io_path;                   /* "io_uring" or "syscalls"; NULL without workers */
};

/* One thread's counts since the start. Only that thread adds to them, so counting needs no locked
 * instruction, and any thread may read them. */
struct thread_stats {
    _Atomic uint64_t values[STAT_COUNT];
};

static inline void thread_stats_add(struct thread_stats *counters, enum stat_id id, uint64_t amount)
{
    add_relaxed(&counters->values[id], amount);
}

static inline uint64_t thread_stats_read(const struct thread_stats *counters, enum stat_id id)
{
    return load_relaxed(&counters->values[id]);
}

void sample_set(struct sample *sample, enum stat_id id, uint64_t number);
/* For a value that is no whole number. */
void sample_printf(struct sample *sample, enum stat_id id, const char *format, ...) PRINTF_LIKE(3);
/* For text of any length. It is not copied, so it must outlast the sample. */
void sample_borrow(struct sample *sample, enum stat_id id, const char *text);
void sample_add_thread(struct sample *sample, const struct thread_stats *counters);

/* Returns the value as text, which may lie in `digits`, or NULL if the statistic is left out. */
const char *sample_text(const struct sample *sample, enum stat_id id, char digits[SAMPLE_TEXT_MAX]);
