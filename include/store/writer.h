/* Writes a block file, from any number of threads. Each has a writer, which gathers records in a
 * few blocks and then takes the next free places in the file for them. Wherever the writing is cut
 * short, the blocks that were finished can be read. */
#pragma once

#include "base/compiler.h"
#include "base/region.h"
#include "store/block.h"

/* What the writers of one file share. */
struct store_output {
    int fd;
    uint64_t file_id;
    char label[STORE_LABEL_SIZE];
    _Atomic uint64_t blocks; /* places that have been taken */
    _Atomic uint64_t bytes_written;
    _Atomic int error; /* the first errno; nothing is written after it */
    char *mapping;     /* see store_output_expect(); no byte of it is ever accessed */
    size_t mapped;
};

enum {
    STORE_WRITER_BLOCKS = 8
};

struct store_writer {
    struct store_output *output;
    struct region buffer;
    struct store_block blocks[STORE_WRITER_BLOCKS];
    unsigned current; /* the block that is being filled */
    uint32_t missing; /* bytes that the latest record still lacks */
    bool placed;      /* that record is longer than the buffer, so its places were taken ahead, */
    uint64_t place;   /* and this is where the buffer's first block goes */
};

/* The file must be empty. */
void store_output_init(struct store_output *output, int fd, const char label[STORE_LABEL_SIZE]);
/* Says that several threads are about to write up to so many bytes. It only makes them faster. */
void store_output_expect(struct store_output *output, uint64_t bytes);
void store_output_destroy(struct store_output *output);
/* Returns once all that has been written would outlast a power failure. */
void store_output_sync(struct store_output *output);

/* If memory runs out, returns false and sets the output's error. */
bool store_writer_init(struct store_writer *writer, struct store_output *output);
/* Does not flush. */
void store_writer_destroy(struct store_writer *writer);

/* Starts a record of `length` bytes, and returns the place for the first `direct` of them, which
 * are at most STORE_DIRECT_MAX. store_writer_append() must supply all the rest. */
char *store_writer_add(struct store_writer *writer, uint8_t type, uint32_t length, uint32_t direct);
void store_writer_append(struct store_writer *writer, const void *bytes, size_t length);

/* Writes the records that it holds. Records that any writer adds later lie behind them. */
void store_writer_flush(struct store_writer *writer);
/* Flushes, adds the block that marks the file as whole, and syncs. All other writers have been
 * flushed. */
void store_writer_end_file(struct store_writer *writer);
