#include "net/activation.h"

#include <fcntl.h>
#include <stdlib.h>
#include <systemd/sd-daemon.h>

#include "base/failure.h"

static bool take_socket(struct passed_socket *passed, int socket, const char *name,
                        struct buffer *error)
{
    if (sd_is_socket(socket, AF_UNSPEC, SOCK_STREAM, 1) <= 0 ||
        !address_of_socket(socket, &passed->address))
        return FAIL(error,
                    "descriptor %d from systemd is no listening stream socket; its unit needs "
                    "ListenStream= and Accept=no",
                    socket);
    passed->socket = socket;
    passed->plain = passed->address.any.sa_family == AF_UNIX || !strcmp(name, "notls");
    fcntl(socket, F_SETFL, fcntl(socket, F_GETFL) | O_NONBLOCK);
    setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    return true;
}

bool activation_take(struct activation *activation, struct buffer *error)
{
    char **names = NULL;
    int count = sd_listen_fds_with_names(1, &names);
    if (count < 0)
        return FAIL(error, "cannot take the sockets of LISTEN_FDS: %s", strerror(-count));
    bool taken = count <= ADDRESSES_MAX ||
                 FAIL(error, "systemd has passed over %d sockets; give fewer", ADDRESSES_MAX);
    for (int at = 0; at < count; at++) {
        taken =
            taken && take_socket(&activation->each[at], SD_LISTEN_FDS_START + at, names[at], error);
        free(names[at]);
    }
    free(names);
    activation->count = taken ? count : 0;
    return taken;
}
