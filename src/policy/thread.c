#include "policy/thread.h"

_Thread_local unsigned thread_own_number;

unsigned thread_take_number(void)
{
    static _Atomic unsigned threads;
    thread_own_number = atomic_fetch_add_explicit(&threads, 1, memory_order_relaxed) + 1;
    return thread_own_number;
}
