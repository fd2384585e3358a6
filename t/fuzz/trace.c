/* Any bytes are a trace or get a message. The first byte picks the options. */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "tools/workload/trace.h"

enum {
    REQUESTS_MAX = 20000 /* a small archive may unpack to gigabytes */
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct trace_options options_of(uint8_t choice)
{
    static const char *const keys[] = {NULL, NULL, NULL, "2", "who", "none"};
    return (struct trace_options){
        .format = choice % 5,
        .header = choice / 5 % 3,
        .columns[TRACE_KEY] = keys[choice / 15 % 6],
        .columns[TRACE_SIZE] = choice / 90 == 1 ? "3" : NULL,
        .delimiter = choice / 90 == 2 ? ';' : 0,
        .quiet = true,
    };
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!size)
        return 0;
    int fd = memfd_create("trace", 0);
    if (fd < 0 || pwrite(fd, data + 1, size - 1, 0) != (ssize_t)size - 1)
        abort();
    struct trace_options options = options_of(data[0]);
    struct fault fault = {0};
    struct trace *trace = trace_open(fd, &options, &fault);
    /* A server's output can escape any byte of a key, and has no --format among these options. */
    bool escapes = options.format == TRACE_AUTO;
    size_t count = 0;
    for (struct trace_request request; trace && count < REQUESTS_MAX && trace_next(trace, &request);
         count++) {
        if (!request.key_length || (!escapes && memchr(request.key, '\n', request.key_length)) ||
            request.op > TRACE_DELETE || fault_is_set(&fault))
            abort();
    }
    if (!count && !fault_is_set(&fault))
        abort();
    trace_close(trace);
    close(fd);
    return 0;
}
