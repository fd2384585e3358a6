/* forbid_io_uring setup|enter PROGRAM [ARGUMENT...]: runs a program with that io_uring system call
 * refused, as a container's seccomp profile refuses it. Exits with 77 where filters are not
 * available. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/compiler.h"

int main(int argc, char **argv)
{
    if (argc < 3) {
        fputs("usage: forbid_io_uring setup|enter PROGRAM [ARGUMENT...]\n", stderr);
        return 2;
    }
    unsigned call = strcmp(argv[1], "setup") == 0 ? SYS_io_uring_setup : SYS_io_uring_enter;
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT_OF(rules), rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) != 0 ||
        prctl(PR_SET_SECCOMP, (long)SECCOMP_MODE_FILTER, &filter, 0L, 0L) != 0) {
        perror("seccomp");
        return 77;
    }
    execv(argv[2], argv + 2);
    perror(argv[2]);
    return 1;
}
