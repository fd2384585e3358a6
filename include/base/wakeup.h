/* Lets one thread sleep until a time-out, until another thread has work for it, or until it must
 * stop.
 *
 * A wake-up that comes just before the thread falls asleep is lost. That keeps wakeup_signal() down
 * to one load while the thread is busy, and is safe for a sleeper whose time-outs are short. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

#include "base/compiler.h"

struct wakeup {
    _Atomic bool asleep;
    pthread_mutex_t lock; /* no other lock is taken under it */
    pthread_cond_t condition;
    bool stopping;
};

void wakeup_init(struct wakeup *wakeup);

/* Returns false once wakeup_stop() has been called. */
bool wakeup_sleep(struct wakeup *wakeup, unsigned millis);

void wakeup_signal(struct wakeup *wakeup);
void wakeup_stop(struct wakeup *wakeup);
