#include "tools/workload/source.h"

#include <ctype.h>
#include <errno.h>
#include <lzma.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

enum {
    INPUT_SIZE = 128 << 10,
    MAGIC_MAX = 10,
    CANCEL_POLL_MS = 100,
    ZSTD_LONG_WINDOW_LOG = 31, /* what `zstd --long=31` needs */
};

struct source {
    int fd;
    bool regular;
    off_t offset, size; /* of a regular file */
    const _Atomic bool *cancel;
    struct fault *fault;

    const struct packing *packing;
    union {
        z_stream gzip;
        lzma_stream xz;
        ZSTD_DStream *zstd;
    };
    bool whole; /* the input may end here */
    bool drained;
    size_t start, end;
    unsigned char input[INPUT_SIZE];
};

struct packing {
    const char *name;
    const char *magic; /* '?' is any byte */
    size_t magic_length;
    bool (*open)(struct source *source);
    /* Takes some input, and turns `*size` from the room at `out` into the bytes put there. Returns
     * NULL, or the damage. NULL itself for a packing that is known but not read. */
    const char *(*step)(struct source *source, void *out, size_t *size);
    void (*close)(struct source *source);
};

static const char *plain_step(struct source *source, void *out, size_t *size)
{
    *size = MIN_OF(*size, source->end - source->start);
    memcpy(out, source->input + source->start, *size);
    source->start += *size;
    source->whole = true;
    return NULL;
}

static bool gzip_open(struct source *source)
{
    return inflateInit2(&source->gzip, MAX_WBITS + 16) == Z_OK;
}

static const char *gzip_step(struct source *source, void *out, size_t *size)
{
    z_stream *stream = &source->gzip;
    if (source->whole) {
        /* Zeros may pad a member; anything else starts the next one. */
        while (source->start < source->end && !source->input[source->start])
            source->start++;
        if (source->start == source->end) {
            *size = 0;
            return NULL;
        }
        inflateReset(stream);
    }
    stream->next_in = source->input + source->start;
    stream->avail_in = (uInt)(source->end - source->start);
    stream->next_out = out;
    stream->avail_out = (uInt)*size;
    int status = inflate(stream, Z_NO_FLUSH);
    source->start = source->end - stream->avail_in;
    *size -= stream->avail_out;
    source->whole = status == Z_STREAM_END;
    if (status == Z_OK || status == Z_STREAM_END || status == Z_BUF_ERROR)
        return NULL;
    return stream->msg ? stream->msg : zError(status);
}

static void gzip_close(struct source *source)
{
    inflateEnd(&source->gzip);
}

static bool xz_open(struct source *source)
{
    return lzma_stream_decoder(&source->xz, UINT64_MAX, LZMA_CONCATENATED) == LZMA_OK;
}

static const char *xz_step(struct source *source, void *out, size_t *size)
{
    lzma_stream *stream = &source->xz;
    stream->next_in = source->input + source->start;
    stream->avail_in = source->end - source->start;
    stream->next_out = out;
    stream->avail_out = *size;
    lzma_ret status = lzma_code(stream, source->drained ? LZMA_FINISH : LZMA_RUN);
    source->start = source->end - stream->avail_in;
    *size -= stream->avail_out;
    source->whole = status == LZMA_STREAM_END;
    if (status == LZMA_OK || status == LZMA_STREAM_END || status == LZMA_BUF_ERROR)
        return NULL;
    return status == LZMA_MEM_ERROR ? "it needs more memory than there is" : "corrupt data";
}

static void xz_close(struct source *source)
{
    lzma_end(&source->xz);
}

static bool zstd_open(struct source *source)
{
    source->zstd = ZSTD_createDStream();
    if (source->zstd)
        ZSTD_DCtx_setParameter(source->zstd, ZSTD_d_windowLogMax, ZSTD_LONG_WINDOW_LOG);
    return source->zstd != NULL;
}

static const char *zstd_step(struct source *source, void *out, size_t *size)
{
    ZSTD_inBuffer input = {source->input, source->end, source->start};
    ZSTD_outBuffer output = {out, *size, 0};
    size_t status = ZSTD_decompressStream(source->zstd, &output, &input);
    if (output.pos || input.pos > source->start)
        source->whole = status == 0;
    source->start = input.pos;
    *size = output.pos;
    return ZSTD_isError(status) ? ZSTD_getErrorName(status) : NULL;
}

static void zstd_close(struct source *source)
{
    ZSTD_freeDStream(source->zstd);
}

static const struct packing packings[] = {
    {"gzip", "\x1f\x8b\x08", 3, gzip_open, gzip_step, gzip_close},
    {"xz", "\3757zXZ", 6, xz_open, xz_step, xz_close},
    {"zstd", "\x28\xb5\x2f\xfd", 4, zstd_open, zstd_step, zstd_close},
    {"zstd", "\x50\x2a\x4d\x18", 4, zstd_open, zstd_step, zstd_close}, /* from pzstd */
    {"bzip2", "BZh?1AY&SY", 10, NULL, NULL, NULL},
    {"lz4", "\x04\x22\x4d\x18", 4, NULL, NULL, NULL},
    {"zip (or spreadsheet)", "PK\3\4", 4, NULL, NULL, NULL},
    {"plain", "", 0, NULL, plain_step, NULL},
};

static bool has_magic(const struct source *source, const struct packing *packing)
{
    bool unprintable = false;
    for (size_t at = 0; at < packing->magic_length; at++) {
        /* A file that ends inside a magic number, and is not plain ASCII, is a cut archive. */
        if (at == source->end)
            return unprintable;
        unprintable |= !isprint(source->input[at]);
        if (packing->magic[at] != '?' && packing->magic[at] != (char)source->input[at])
            return false;
    }
    return true;
}

static bool wait_for_pipe(struct source *source)
{
    struct pollfd readable = {.fd = source->fd, .events = POLLIN};
    while (!source->cancel || !load_relaxed(source->cancel)) {
        int ready = poll(&readable, 1, CANCEL_POLL_MS);
        if (ready > 0 || (ready < 0 && errno != EINTR))
            return true;
    }
    return fault_set(source->fault, "interrupted");
}

static bool read_more(struct source *source)
{
    unsigned char *into = source->input + source->end;
    size_t room = INPUT_SIZE - source->end;
    ssize_t got;
    do {
        if (!source->regular && !wait_for_pipe(source))
            return false;
        got = source->regular ? pread(source->fd, into, room, source->offset)
                              : read(source->fd, into, room);
    } while (got < 0 && (errno == EINTR || errno == EAGAIN));
    if (got < 0)
        return fault_set(source->fault, "%s", strerror(errno));
    source->offset += got;
    source->end += (size_t)got;
    source->drained = got == 0;
    return true;
}

static bool find_packing(struct source *source)
{
    while (source->end < MAGIC_MAX && !source->drained)
        if (!read_more(source))
            return false;
    const struct packing *packing = packings;
    while (!has_magic(source, packing))
        packing++;
    if (!packing->step)
        return fault_set(source->fault,
                         "this is a %s file; unpack or export it first (gzip, xz and zstd are read "
                         "as they are)",
                         packing->name);
    if (packing->open && !packing->open(source))
        return fault_set(source->fault, "out of memory");
    source->packing = packing;
    return true;
}

struct source *source_open(int fd, const _Atomic bool *cancel, struct fault *fault)
{
    struct source *source = calloc(1, sizeof *source);
    if (!source) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    source->fd = fd;
    source->cancel = cancel;
    source->fault = fault;
    struct stat status;
    if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode)) {
        source->regular = true;
        source->offset = lseek(fd, 0, SEEK_CUR);
        source->size = status.st_size;
    }
    if (find_packing(source))
        return source;
    free(source);
    return NULL;
}

void source_close(struct source *source)
{
    if (source && source->packing->close)
        source->packing->close(source);
    free(source);
}

ssize_t source_read(struct source *source, char *out, size_t room)
{
    size_t filled = 0;
    while (filled < room) {
        if (source->start == source->end && !source->drained) {
            source->start = source->end = 0;
            if (!read_more(source))
                return -1;
        }
        size_t size = room - filled, start = source->start;
        const char *damage = source->packing->step(source, out + filled, &size);
        if (damage) {
            fault_record(source->fault, "the %s archive is damaged: %s", source->packing->name,
                         damage);
            return -1;
        }
        filled += size;
        if (size || source->start > start || !source->drained)
            continue;
        if (source->whole)
            break;
        fault_record(source->fault, "the %s archive is truncated; copy or download it again",
                     source->packing->name);
        return -1;
    }
    return (ssize_t)filled;
}

double source_progress(const struct source *source)
{
    if (!source->regular || source->size <= 0)
        return -1;
    return (double)(source->offset - (off_t)(source->end - source->start)) / (double)source->size;
}
