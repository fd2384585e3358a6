/* Reads a block file, from any number of threads. The file may hold any bytes: a reader hands out
 * only what lies in intact blocks, and passes over the rest. */
#pragma once

#include "base/region.h"
#include "store/block.h"

enum store_content {
    STORE_EMPTY,
    STORE_READABLE, /* at least one block is intact */
    STORE_RUINED,   /* it was a block file, but no intact block was found */
    STORE_LATER,    /* of a version that this program does not know */
    STORE_FOREIGN,  /* nothing suggests that it ever was a block file */
};

/* What the readers of one file share. */
struct store_input {
    int fd;
    uint64_t blocks;  /* with one that is cut off */
    uint32_t version; /* with STORE_LATER */
    /* The rest is set with STORE_READABLE. */
    bool starts_intact;
    uint64_t file_id;
    char label[STORE_LABEL_SIZE];
};

struct store_record {
    const char *bytes; /* the first `direct`; valid until the reader takes another block */
    uint32_t direct;   /* all, or at least STORE_DIRECT_MAX */
    uint32_t length;
    uint8_t type;
};

struct store_reader {
    const struct store_input *input;
    uint64_t bad_blocks; /* each counts for the range that it lies in */
    bool saw_last;       /* it came by the block that marks the file as whole */

    struct region buffer; /* the rest is private */
    uint64_t next_block, end_block;
    uint32_t offset, length; /* in the payload of the block in the buffer */
    uint32_t carried;        /* what is left there of a record from an earlier block */
    uint32_t missing;        /* bytes of the latest record that have not been handed out */
};

/* Finds out what the file is. */
enum store_content store_input_init(struct store_input *input, int fd);
/* Asks the system to start fetching these blocks from the disk. */
void store_input_prefetch(const struct store_input *input, uint64_t first, uint64_t end);

/* Returns false if memory runs out. */
bool store_reader_init(struct store_reader *reader, const struct store_input *input);
void store_reader_destroy(struct store_reader *reader);

/* From now on it yields the records that start in the blocks from `first` to before `end`. */
void store_reader_seek(struct store_reader *reader, uint64_t first, uint64_t end);
/* Returns false at the end of the range. It skips what has not been read of the last record. */
bool store_reader_next(struct store_reader *reader, struct store_record *record);
/* The same, but it takes no other block, so the records before this one stay valid. */
bool store_reader_next_in_block(struct store_reader *reader, struct store_record *record);

/* Copies the next bytes of the record, from behind its direct ones. Returns false if they lie in a
 * bad block. */
bool store_reader_read(struct store_reader *reader, void *out, size_t length);
