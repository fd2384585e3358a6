/* For tests: makes a disk slow and unreliable. A zeroed struct does nothing. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct faults {
    uint32_t delay_micros; /* each read and write takes so much longer */
    uint32_t one_in;       /* one of so many fails, is corrupted or is slower still */
};

static inline bool faults_are_on(const struct faults *faults)
{
    return faults->delay_micros || faults->one_in;
}

/* As store_write_at(). A faulty write reports an error, or is silently lost, or changes a bit. */
bool faults_write_at(const struct faults *faults, int fd, const char *bytes, size_t length,
                     uint64_t offset);
/* As store_read_at(). A faulty read reports an error, or ends early, or changes a bit. */
size_t faults_read_at(const struct faults *faults, int fd, char *bytes, size_t length,
                      uint64_t offset);
