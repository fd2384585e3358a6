/* What the kernel holds for a connected socket. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Bytes that have arrived and have not been read. */
size_t socket_unread(int socket);
/* Bytes that have been written and that the client has not acknowledged. */
size_t socket_undelivered(int socket);

/* Whether the client has closed its side, although there may be input left to read. */
bool socket_input_ended(int socket);

/* Asks the kernel to accept so many unread bytes. It may accept fewer. */
void socket_widen(int socket, size_t bytes);
/* Returns true only if the client could surely send more without anything being read. */
bool socket_has_room(int socket);
