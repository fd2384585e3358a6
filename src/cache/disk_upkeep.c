#include "cache/disk_upkeep.h"

#include <stdlib.h>

#include "base/thread.h"
#include "cache/reclaim/cleaner.h"
#include "cache/reclaim/spill.h"

enum {
    IDLE_MILLIS = 100,
    PAGES_PER_SLICE = 16,
    /* The pause between two passes for idle items is this part of the age, or the time that the
     * last pass took if that is longer. */
    AGE_DIVISOR = 8,
};

struct disk_upkeep {
    struct tier *tier;
    struct session *session;
    page_id pages_left;  /* in this pass for idle items */
    uint64_t pass_began; /* in ticks */
    uint64_t pass_ended;
    pthread_mutex_t working; /* held for each slice of work, around all other locks */
    pthread_t thread;
    bool has_thread;
};

static bool spill_some_idle_items(struct disk_upkeep *upkeep)
{
    struct tier *tier = upkeep->tier;
    uint32_t age = tier_knob(tier, CACHE_DISK_ITEM_AGE);
    uint64_t min_idle = (uint64_t)age * TICKS_PER_SECOND, now = timeline_ticks(&tier->table->time);
    uint64_t pause = MAX_OF(min_idle / AGE_DIVISOR, upkeep->pass_ended - upkeep->pass_began);
    if (age == CACHE_DISK_NO_AGE || (!upkeep->pages_left && now <= upkeep->pass_ended + pause))
        return false;
    if (!upkeep->pages_left) {
        upkeep->pages_left = atomic_load(&tier->table->pool.page_count);
        upkeep->pass_began = now;
    }
    for (unsigned count = 0; count < PAGES_PER_SLICE && upkeep->pages_left; count++)
        spill_idle_items(tier, upkeep->session, --upkeep->pages_left, min_idle);
    upkeep->pass_ended = now;
    return upkeep->pages_left;
}

bool disk_upkeep_run(struct disk_upkeep *upkeep)
{
    table_tick(upkeep->tier->table);
    tier_spares_stubs(upkeep->tier);
    return cleaner_run(upkeep->tier, upkeep->session) || spill_some_idle_items(upkeep);
}

void disk_upkeep_pause(struct disk_upkeep *upkeep)
{
    pthread_mutex_lock(&upkeep->working);
}

void disk_upkeep_resume(struct disk_upkeep *upkeep)
{
    pthread_mutex_unlock(&upkeep->working);
}

/* A wake-up may be lost, so it sleeps only briefly while writers are waiting for it. */
static void *run_thread(void *argument)
{
    struct disk_upkeep *upkeep = argument;
    unsigned millis;
    do {
        pthread_mutex_lock(&upkeep->working);
        bool more = disk_upkeep_run(upkeep);
        pthread_mutex_unlock(&upkeep->working);
        millis = more ? 0 : tier_pressure(upkeep->tier) >= DISK_PRESSURE_HIGH ? 1 : IDLE_MILLIS;
    } while (wakeup_sleep(&upkeep->tier->cleaner, millis));
    return NULL;
}

struct disk_upkeep *disk_upkeep_create(struct tier *tier, struct session *session)
{
    struct disk_upkeep *upkeep = malloc(sizeof *upkeep);
    if (upkeep)
        *upkeep = (struct disk_upkeep){
            .tier = tier, .session = session, .working = PTHREAD_MUTEX_INITIALIZER};
    return upkeep;
}

bool disk_upkeep_start(struct disk_upkeep *upkeep)
{
    upkeep->has_thread = thread_start(&upkeep->thread, "nbq-disk-clean", run_thread, upkeep);
    return upkeep->has_thread;
}

void disk_upkeep_destroy(struct disk_upkeep *upkeep)
{
    if (upkeep->has_thread) {
        wakeup_stop(&upkeep->tier->cleaner);
        pthread_join(upkeep->thread, NULL);
    }
    free(upkeep);
}
