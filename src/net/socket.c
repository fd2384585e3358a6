#include "net/socket.h"

#include <linux/sock_diag.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <poll.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "base/compiler.h"

enum {
    /* TCP closes its window when less than a segment, or a sixteenth of the buffer, is free. */
    ROOM_MIN = 128 << 10,
    ROOM_DIVISOR = 8,
};

static size_t queued(int socket, unsigned long which_queue)
{
    int bytes = 0;
    return ioctl(socket, which_queue, &bytes) == 0 && bytes > 0 ? (size_t)bytes : 0;
}

size_t socket_unread(int socket)
{
    return queued(socket, SIOCINQ);
}

size_t socket_undelivered(int socket)
{
    return queued(socket, SIOCOUTQ);
}

bool socket_input_ended(int socket)
{
    return poll(&(struct pollfd){.fd = socket, .events = POLLRDHUP}, 1, 0) > 0;
}

/* Linux grows a TCP socket's buffer to hold its low-water mark, and does not shrink it when the
 * mark is lowered again. Unlike SO_RCVBUF, that leaves automatic tuning on, and is not capped by
 * net.core.rmem_max, which is small. The peek makes the kernel announce the new window. */
void socket_widen(int socket, size_t bytes)
{
    int mark = (int)(bytes + MAX_OF(2 * ROOM_MIN, 2 * bytes / ROOM_DIVISOR));
    setsockopt(socket, SOL_SOCKET, SO_RCVLOWAT, &mark, sizeof mark);
    setsockopt(socket, SOL_SOCKET, SO_RCVLOWAT, &(int){1}, sizeof(int));
    char byte;
    recv(socket, &byte, 1, MSG_PEEK | MSG_DONTWAIT);
}

/* A Unix socket's bytes count against the sender's buffer, of which nothing is known here. */
bool socket_has_room(int socket)
{
    int protocol = 0;
    uint32_t memory[SK_MEMINFO_VARS];
    if (getsockopt(socket, SOL_SOCKET, SO_PROTOCOL, &protocol, &(socklen_t){sizeof protocol}) ||
        protocol != IPPROTO_TCP ||
        getsockopt(socket, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory}))
        return false;
    size_t size = memory[SK_MEMINFO_RCVBUF];
    return memory[SK_MEMINFO_RMEM_ALLOC] + MAX_OF(ROOM_MIN, size / ROOM_DIVISOR) <= size;
}
