/* Takes liburing's place in scripts/test-arm64. QEMU has no io_uring, so no ring could be opened
 * there anyway, and the disk tier reads with threads. */
#include <errno.h>
#include <liburing.h>
#include <stdlib.h>

int io_uring_queue_init(unsigned entries, struct io_uring *ring, unsigned flags)
{
    (void)entries, (void)ring, (void)flags;
    return -ENOSYS;
}

void io_uring_queue_exit(struct io_uring *ring)
{
    (void)ring;
    abort();
}

int io_uring_submit(struct io_uring *ring)
{
    (void)ring;
    abort();
}

int __io_uring_get_cqe(struct io_uring *ring, struct io_uring_cqe **cqe_ptr, unsigned submit,
                       unsigned wait_nr, sigset_t *sigmask)
{
    (void)ring, (void)cqe_ptr, (void)submit, (void)wait_nr, (void)sigmask;
    abort();
}
