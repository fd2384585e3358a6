#include "base/wakeup.h"

#include <time.h>

#include "base/clock.h"

void wakeup_init(struct wakeup *wakeup)
{
    *wakeup = (struct wakeup){.lock = PTHREAD_MUTEX_INITIALIZER};
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&wakeup->condition, &monotonic);
}

bool wakeup_sleep(struct wakeup *wakeup, unsigned millis)
{
    int64_t end = clock_precise() + millis * (NANOS_PER_SECOND / 1000);
    struct timespec until = {end / NANOS_PER_SECOND, end % NANOS_PER_SECOND};
    pthread_mutex_lock(&wakeup->lock);
    if (millis && !wakeup->stopping) {
        store_relaxed(&wakeup->asleep, true);
        pthread_cond_timedwait(&wakeup->condition, &wakeup->lock, &until);
        store_relaxed(&wakeup->asleep, false);
    }
    bool go_on = !wakeup->stopping;
    pthread_mutex_unlock(&wakeup->lock);
    return go_on;
}

void wakeup_signal(struct wakeup *wakeup)
{
    if (!load_relaxed(&wakeup->asleep))
        return;
    pthread_mutex_lock(&wakeup->lock);
    store_relaxed(&wakeup->asleep, false);
    pthread_cond_signal(&wakeup->condition);
    pthread_mutex_unlock(&wakeup->lock);
}

void wakeup_stop(struct wakeup *wakeup)
{
    pthread_mutex_lock(&wakeup->lock);
    wakeup->stopping = true;
    pthread_cond_signal(&wakeup->condition);
    pthread_mutex_unlock(&wakeup->lock);
}
