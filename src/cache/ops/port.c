#include "cache/ops/port.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "cache/ops/loads.h"

enum {
    LARGE_BYTES = 128 << 10, /* any connection may hold less than this, with or without a tier */
    REPLIES_DIVISOR = 4,
};

struct cache_port *cache_port_create(struct cache_session *handle)
{
    struct cache_port *port = malloc(sizeof *port);
    if (!port)
        return NULL;
    int fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    *port = (struct cache_port){.handle = handle, .tier = handle->tier, .listener.fd = fd};
    if (fd >= 0 && (port->reader = disk_reader_create(&port->tier->reads, fd))) {
        disk_log_add_listener(&port->tier->log, &port->listener);
        return port;
    }
    if (fd >= 0)
        close(fd);
    free(port);
    return NULL;
}

static bool run_reads(struct cache_port *port, size_t backlog, uint32_t largest)
{
    bool progress = false;
    struct disk_read_queue finished = STAILQ_HEAD_INITIALIZER(finished);
    disk_reader_run(port->reader, backlog, largest, &finished);
    for (struct disk_read *read = STAILQ_FIRST(&finished), *next; read; read = next) {
        next = STAILQ_NEXT(read, in_queue);
        progress |= loads_finish_read(port->tier, (struct load *)read);
    }
    return progress;
}

void cache_port_destroy(struct cache_port *port)
{
    while (!disk_reader_is_idle(port->reader)) {
        run_reads(port, 0, UINT32_MAX);
        poll(NULL, 0, 1);
    }
    disk_log_remove_listener(&port->tier->log, &port->listener);
    disk_reader_destroy(port->reader);
    close(port->listener.fd);
    free(port);
}

void cache_port_fds(const struct cache_port *port, int fds[CACHE_PORT_FDS])
{
    fds[0] = port->listener.fd;
    fds[1] = disk_reader_ring_fd(port->reader);
}

bool cache_port_run(struct cache_port *port, int readable, size_t backlog)
{
    bool signalled = readable == port->listener.fd;
    if (signalled)
        eventfd_read(readable, &(eventfd_t){0});
    bool crowded = load_relaxed(&port->tier->other_reply_bytes) > CACHE_REPLY_BYTES_BESIDE;
    return run_reads(port, backlog, crowded ? LARGE_BYTES : UINT32_MAX) || signalled;
}

static void count_reply(struct tier *tier, struct cache_reply reply, int64_t sign)
{
    int64_t charged = sign * (int64_t)reply.charged, all = sign * (int64_t)reply.bytes;
    disk_log_count_buffer(&tier->log, charged);
    atomic_fetch_add_explicit(&tier->charged_reply_bytes, charged, memory_order_relaxed);
    atomic_fetch_add_explicit(&tier->other_reply_bytes, all - charged, memory_order_relaxed);
}

struct cache_reply cache_port_keep_reply(struct cache_port *port, size_t bytes)
{
    struct tier *tier = port->tier;
    if (bytes <= LARGE_BYTES)
        return (struct cache_reply){0};
    int64_t room =
        (int64_t)tier_value_room(tier) / REPLIES_DIVISOR - load_relaxed(&tier->charged_reply_bytes);
    struct cache_reply reply = {bytes, MIN_OF(MAX_OF(room, 0), (int64_t)bytes)};
    count_reply(tier, reply, 1);
    if (budget_room(&tier->table->budget) < 0)
        wakeup_signal(tier->upkeep);
    return reply;
}

void cache_port_drop_reply(struct cache_port *port, struct cache_reply reply)
{
    count_reply(port->tier, reply, -1);
}
