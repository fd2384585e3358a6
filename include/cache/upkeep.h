/* The cache's background work. It saves the workers time and gives memory back, but no store waits
 * for it: a worker that finds it undone does what it needs itself. Private to src/cache. */
#pragma once

#include <stdbool.h>

struct allocator;
struct crawler;
struct mover;
struct session;
struct wakeup;

/* What upkeep works with. All of it must outlive upkeep, and no one else may use the session. */
struct upkeep_parts {
    struct session *session;
    struct allocator *allocator;
    struct crawler *crawler;
    struct mover *mover;
    struct wakeup *wakeup;
};

/* Without a thread, the owner calls upkeep_run(). Returns NULL on failure. */
struct upkeep *upkeep_create(const struct upkeep_parts *parts, bool with_thread);
/* Stops the thread. Takes NULL too. */
void upkeep_destroy(struct upkeep *upkeep);

/* Does one bounded slice of the work. Returns true while more is waiting. */
bool upkeep_run(struct upkeep *upkeep);

/* Between these two, the thread does nothing. */
void upkeep_pause(struct upkeep *upkeep);
void upkeep_resume(struct upkeep *upkeep);
