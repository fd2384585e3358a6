/* For LD_PRELOAD: interrupts the process at a chosen call on one file.
 *
 *     INTERRUPT_FILE    the file
 *     INTERRUPT_CALLS   the calls that count: any of pread, pwrite, ftruncate, fsync, fdatasync.
 *                       A rename onto the file counts as ftruncate, and a folder's fsync as its
 * own. INTERRUPT_AT      which of them, from 1 INTERRUPT_WHILE   if set, the call waits for as long
 * as this path exists
 *
 * Otherwise the process is killed before that call, or in a pwrite after INTERRUPT_BYTES. */
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static atomic_long calls;

static long number_of(const char *name)
{
    const char *text = getenv(name);
    return text ? strtol(text, NULL, 10) : 0;
}

static bool is_chosen(const char *call, int fd)
{
    const char *path = getenv("INTERRUPT_FILE"), *counted = getenv("INTERRUPT_CALLS");
    struct stat opened, named;
    return path && counted && strstr(counted, call) && !fstat(fd, &opened) && !stat(path, &named) &&
           opened.st_dev == named.st_dev &&
           (opened.st_ino == named.st_ino || S_ISDIR(opened.st_mode)) &&
           ++calls == number_of("INTERRUPT_AT");
}

static void interrupt(void)
{
    const char *gate = getenv("INTERRUPT_WHILE");
    if (!gate)
        kill(getpid(), SIGKILL);
    while (!gate || !access(gate, F_OK))
        usleep(2000);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
ssize_t pwrite(int fd, const void *bytes, size_t length, off_t offset)
{
    if (is_chosen("pwrite", fd)) {
        syscall(SYS_pwrite64, fd, bytes, number_of("INTERRUPT_BYTES") % (length + 1), offset);
        interrupt();
    }
    return syscall(SYS_pwrite64, fd, bytes, length, offset);
}

ssize_t pread(int fd, void *bytes, size_t length, off_t offset)
{
    if (is_chosen("pread", fd))
        interrupt();
    return syscall(SYS_pread64, fd, bytes, length, offset);
}

int ftruncate(int fd, off_t length)
{
    if (is_chosen("ftruncate", fd))
        interrupt();
    return (int)syscall(SYS_ftruncate, fd, length);
}

int rename(const char *from, const char *to)
{
    int fd = open(to, O_PATH | O_CLOEXEC);
    if (fd >= 0 && is_chosen("ftruncate", fd))
        interrupt();
    if (fd >= 0)
        close(fd);
    return renameat(AT_FDCWD, from, AT_FDCWD, to);
}

int fsync(int fd)
{
    if (is_chosen("fsync", fd))
        interrupt();
    return (int)syscall(SYS_fsync, fd);
}

int fdatasync(int fd)
{
    if (is_chosen("fdatasync", fd))
        interrupt();
    return (int)syscall(SYS_fdatasync, fd);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
