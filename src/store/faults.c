#include "store/faults.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/random.h"
#include "store/file.h"

enum {
    SLOW_MICROS = 5000
};

enum fault {
    FAULT_ERROR,
    FAULT_SILENT,
    FAULT_CORRUPT,
    FAULT_SLOW,
    FAULT_NONE,
};

/* Also waits, as long as the transfer is to be delayed. */
static enum fault choose_fault(const struct faults *faults, uint64_t *random)
{
    enum fault fault = FAULT_NONE;
    if (faults->one_in) {
        *random = random_seed();
        if (!random_below(random, faults->one_in))
            fault = random_below(random, FAULT_NONE);
    }
    if (faults->delay_micros || fault == FAULT_SLOW)
        usleep(faults->delay_micros + (fault == FAULT_SLOW ? SLOW_MICROS : 0));
    return fault;
}

bool faults_write_at(const struct faults *faults, int fd, const char *bytes, size_t length,
                     uint64_t offset)
{
    uint64_t random = 0;
    enum fault fault = choose_fault(faults, &random);
    if (fault == FAULT_ERROR || fault == FAULT_SILENT) {
        errno = EIO;
        return fault == FAULT_SILENT;
    }
    if (fault != FAULT_CORRUPT)
        return store_write_at(fd, bytes, length, offset);
    /* Other threads may be reading `bytes`, so the bit is changed in a copy. */
    enum {
        BLOCK = 4096
    };
    _Alignas(BLOCK) char block[BLOCK];
    size_t start = random_below(&random, length / BLOCK) * BLOCK;
    memcpy(block, bytes + start, BLOCK);
    block[random_below(&random, BLOCK)] ^= 1;
    return store_write_at(fd, bytes, length, offset) &&
           store_write_at(fd, block, BLOCK, offset + start);
}

size_t faults_read_at(const struct faults *faults, int fd, char *bytes, size_t length,
                      uint64_t offset)
{
    uint64_t random = 0;
    enum fault fault = choose_fault(faults, &random);
    errno = fault == FAULT_ERROR ? EIO : 0;
    if (fault == FAULT_ERROR || fault == FAULT_SILENT)
        return 0;
    size_t done = store_read_at(fd, bytes, length, offset);
    if (fault == FAULT_CORRUPT && done)
        bytes[random_below(&random, done)] ^= 1;
    return done;
}
