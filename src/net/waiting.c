#include "net/waiting.h"

#include "net/upload.h"

/* In bytes of values, and what a reply costs beside its bytes. */
enum {
    DISK_WORK_MAX = 128 << 10,
    DISK_WORK_EACH = 16 << 10,
};

static void try_resume_line(struct connection *connection)
{
    if (input_extend(&connection->worker->inputs, &connection->input) == INPUT_OVER_BUDGET)
        return;
    worker_note_large_buffers(connection->worker);
    connection_resume(connection, CONNECTION_READING);
}

/* Only a few go on in each round, or hits in memory would wait behind megabytes from the disk. */
static void try_resume_disk(struct connection *connection)
{
    struct worker *worker = connection->worker;
    if (client_is_waiting(connection->client))
        return;
    size_t size = cache_loads_next_size(connection->client->loads, JOB_COPIED_BYTES);
    if (worker->disk_work >= DISK_WORK_MAX) {
        worker->disk_backlog += size;
        worker->review_due = true;
    } else {
        worker->disk_work += DISK_WORK_EACH + size;
        connection_resume(connection, CONNECTION_RESUMING);
    }
}

/* Each calls connection_resume() if the wait is over. */
static void (*const try_resume[WAIT_REASONS])(struct connection *) = {
    [WAIT_UPLOAD] = upload_try_resume,
    [WAIT_LONG_LINE] = try_resume_line,
    [WAIT_DISK] = try_resume_disk,
};

void waiting_review(struct worker *worker)
{
    worker->disk_backlog = 0;
    for (struct connection *next = TAILQ_FIRST(&worker->waiting); next;) {
        struct connection *connection = next;
        next = TAILQ_NEXT(connection, in_waiting);
        try_resume[connection->wait_reason](connection);
    }
}
