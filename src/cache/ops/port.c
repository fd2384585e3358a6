#include "cache/ops/port.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "cache/ops/loads.h"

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

void cache_port_destroy(struct cache_port *port)
{
    while (!disk_reader_is_idle(port->reader)) {
        cache_port_run(port, -1, 0);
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
    bool progress = readable == port->listener.fd;
    if (progress)
        eventfd_read(readable, &(eventfd_t){0});
    struct disk_read_queue finished = STAILQ_HEAD_INITIALIZER(finished);
    disk_reader_run(port->reader, backlog, &finished);
    for (struct disk_read *read = STAILQ_FIRST(&finished), *next; read; read = next) {
        next = STAILQ_NEXT(read, in_queue);
        progress |= loads_finish_read(port->tier, (struct load *)read);
    }
    return progress;
}
