#include "net/waiting.h"

#include "net/upload.h"

static void try_resume_line(struct connection *connection)
{
    if (input_extend(&connection->worker->inputs, &connection->input) == INPUT_OVER_BUDGET)
        return;
    worker_note_large_buffers(connection->worker);
    connection_resume(connection, CONNECTION_READING);
}

static void try_resume_disk(struct connection *connection)
{
    if (!client_is_waiting(connection->client))
        connection_resume(connection, CONNECTION_RESUMING);
}

/* Each calls connection_resume() if the wait is over. */
static void (*const try_resume[WAIT_REASONS])(struct connection *) = {
    [WAIT_UPLOAD] = upload_try_resume,
    [WAIT_LONG_LINE] = try_resume_line,
    [WAIT_DISK] = try_resume_disk,
};

void waiting_review(struct worker *worker)
{
    for (struct connection *next = TAILQ_FIRST(&worker->waiting); next;) {
        struct connection *connection = next;
        next = TAILQ_NEXT(connection, in_waiting);
        try_resume[connection->wait_reason](connection);
    }
}
