#include "net/worker.h"

#include <sys/eventfd.h>

void worker_wake(struct worker *worker)
{
    eventfd_write(worker->notify_fd, 1);
}
