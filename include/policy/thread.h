/* Tells threads apart, so that each can write to cache lines of its own. */
#pragma once

#include "base/compiler.h"

/* 0 until the thread first asks. A test may set it, to play several threads on one. */
extern _Thread_local unsigned thread_own_number;

unsigned thread_take_number(void);

/* Threads are numbered from 1, in the order in which they first ask. */
static inline unsigned thread_number(void)
{
    return likely(thread_own_number) ? thread_own_number : thread_take_number();
}
