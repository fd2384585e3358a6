#include "bench/tracer.h"

#include <err.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>

#include "base/compiler.h"

enum {
    LINES_BITS = 23,
    STACK_REACH = 1 << 20, /* a thread's own stack lies this near to its current frame */
};

struct line {
    uintptr_t number; /* its address over CACHE_LINE; 0 marks a free entry */
    uint64_t writers; /* a bit for each thread */
    const void *writer;
    uint32_t last_operation;
    uint32_t writes, locks;
};

static struct line *lines;
static size_t line_count;
static uint32_t operations;
static _Thread_local uint64_t own_bit; /* 0 outside an operation */

void tracer_begin(unsigned thread)
{
    if (!lines)
        lines = calloc((size_t)1 << LINES_BITS, sizeof *lines);
    if (!lines)
        errx(1, "out of memory");
    operations++;
    own_bit = UINT64_C(1) << thread;
}

void tracer_end(void)
{
    own_bit = 0;
}

static struct line *line_of(const volatile void *address)
{
    uintptr_t number = (uintptr_t)address / CACHE_LINE;
    size_t at = number * UINT64_C(0x9e3779b97f4a7c15) >> (64 - LINES_BITS);
    while (lines[at].number && lines[at].number != number)
        at = (at + 1) % ((size_t)1 << LINES_BITS);
    if (!lines[at].number && ++line_count > (size_t)7 << (LINES_BITS - 3))
        errx(1, "too many lines were written: run fewer operations");
    lines[at].number = number;
    return &lines[at];
}

static void count_write(const volatile void *address, const void *instruction)
{
    uintptr_t frame = (uintptr_t)__builtin_frame_address(0);
    if (!own_bit || (uintptr_t)address - frame < STACK_REACH)
        return;
    struct line *line = line_of(address);
    line->writes += line->last_operation != operations;
    line->last_operation = operations;
    line->writers |= own_bit;
    line->writer = instruction;
}

static void count_lock(const volatile void *address, const void *instruction)
{
    count_write(address, instruction);
    if (own_bit)
        line_of(address)->locks++;
}

struct tracer_counts tracer_report(const void *shards, size_t shard_bytes)
{
    struct tracer_counts counts = {.operations = operations};
    for (size_t at = 0; lines && at < (size_t)1 << LINES_BITS; at++) {
        const struct line *line = &lines[at];
        unsigned writers = __builtin_popcountll(line->writers);
        counts.locks += line->locks;
        if (line->number * CACHE_LINE - (uintptr_t)shards < shard_bytes) {
            counts.shard_locks += line->locks;
        } else if (writers >= TRACER_THREADS / 2) {
            counts.shared_locks += line->locks;
            counts.shared_writes += line->writes;
        }
        if (writers > 1 && line->writes > counts.busiest_writes) {
            counts.busiest_writes = line->writes;
            counts.busiest_writer = line->writer;
        }
    }
    free(lines);
    lines = NULL;
    line_count = operations = 0;
    return counts;
}

/* The rest is what the compiler and the linker call, under the names that they choose. Memory
 * orders are ignored: the threads take turns. */
// NOLINTBEGIN
#pragma GCC diagnostic ignored "-Wmissing-prototypes"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#define CALLER __builtin_return_address(0)

#define IGNORED(name, ...)                                                                         \
    void __tsan_##name(__VA_ARGS__) {}
IGNORED(init, void)
IGNORED(func_entry, void *caller)
IGNORED(func_exit, void)
IGNORED(read_range, void *address, size_t size)
IGNORED(atomic_signal_fence, int order)
IGNORED(atomic_thread_fence, int order)

void __tsan_write_range(char *address, size_t size)
{
    for (size_t at = 0; at < size; at += CACHE_LINE)
        count_write(address + at, CALLER);
}

#define ACCESSES(kind, size)                                                                       \
    IGNORED(kind##read##size, void *address)                                                       \
    void __tsan_##kind##write##size(void *address)                                                 \
    {                                                                                              \
        count_write(address, CALLER);                                                              \
    }
#define PLAIN(size) ACCESSES(, size) ACCESSES(unaligned_, size)
PLAIN(1)
PLAIN(2)
PLAIN(4)
PLAIN(8)
PLAIN(16)

#define CHANGE(bits, name)                                                                         \
    uint##bits##_t __tsan_atomic##bits##_##name(uint##bits##_t *address, uint##bits##_t value,     \
                                                int order)                                         \
    {                                                                                              \
        count_write(address, CALLER);                                                              \
        return __atomic_##name(address, value, __ATOMIC_SEQ_CST);                                  \
    }

#define COMPARE(bits, strength)                                                                    \
    int __tsan_atomic##bits##_compare_exchange_##strength(uint##bits##_t *address,                 \
                                                          uint##bits##_t *expected,                \
                                                          uint##bits##_t value, int order, int no) \
    {                                                                                              \
        count_write(address, CALLER);                                                              \
        return __atomic_compare_exchange_n(address, expected, value, false, __ATOMIC_SEQ_CST,      \
                                           __ATOMIC_SEQ_CST);                                      \
    }

/* Only spinlock_try() exchanges a 32-bit word for 1 with acquire order. */
#define ATOMICS(bits)                                                                              \
    uint##bits##_t __tsan_atomic##bits##_load(uint##bits##_t *address, int order)                  \
    {                                                                                              \
        return __atomic_load_n(address, __ATOMIC_SEQ_CST);                                         \
    }                                                                                              \
    void __tsan_atomic##bits##_store(uint##bits##_t *address, uint##bits##_t value, int order)     \
    {                                                                                              \
        count_write(address, CALLER);                                                              \
        __atomic_store_n(address, value, __ATOMIC_RELEASE);                                        \
    }                                                                                              \
    uint##bits##_t __tsan_atomic##bits##_exchange(uint##bits##_t *address, uint##bits##_t value,   \
                                                  int order)                                       \
    {                                                                                              \
        bool lock = bits == 32 && value == 1 && order == __ATOMIC_ACQUIRE;                         \
        (lock ? count_lock : count_write)(address, CALLER);                                        \
        return __atomic_exchange_n(address, value, __ATOMIC_SEQ_CST);                              \
    }                                                                                              \
    CHANGE(bits, fetch_add)                                                                        \
    CHANGE(bits, fetch_sub)                                                                        \
    CHANGE(bits, fetch_and)                                                                        \
    CHANGE(bits, fetch_or)                                                                         \
    CHANGE(bits, fetch_xor)                                                                        \
    COMPARE(bits, strong)                                                                          \
    COMPARE(bits, weak)
ATOMICS(8)
ATOMICS(16)
ATOMICS(32)
ATOMICS(64)

#define MUTEX(name)                                                                                \
    int __real_pthread_mutex_##name(pthread_mutex_t *mutex);                                       \
    int __wrap_pthread_mutex_##name(pthread_mutex_t *mutex)                                        \
    {                                                                                              \
        count_lock(mutex, CALLER);                                                                 \
        return __real_pthread_mutex_##name(mutex);                                                 \
    }
MUTEX(lock)
MUTEX(trylock)
// NOLINTEND
