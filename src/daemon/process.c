#include "daemon/process.h"

#include <errno.h>
#include <event2/event.h>
#include <grp.h>
#include <pthread.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "base/number.h"
#include "base/path.h"
#include "base/region.h"
#include "base/small_file.h"
#include "cache/disk.h"
#include "net/http.h"

enum {
    DESCRIPTORS_FIXED = 16,
    DESCRIPTORS_A_WORKER = 5,
    STACK_BYTES = 1 << 20,
};

unsigned process_reserved_descriptors(const struct options *options)
{
    unsigned disk_files = options->settings.cache.disk.path_count;
    return DESCRIPTORS_FIXED + disk_files +
           (disk_files ? CACHE_PORT_FDS * options->settings.threads : 0) +
           2 * options->listen_count + DESCRIPTORS_A_WORKER * options->settings.threads +
           (options->metrics.host ? HTTP_CONNECTIONS_MAX : 0);
}

/* Raises a limit as far towards `wanted` as the process may, and returns the new limit. */
static rlim_t raise_limit(int resource, rlim_t wanted)
{
    struct rlimit old = {0};
    getrlimit(resource, &old);
    if (old.rlim_cur >= wanted)
        return old.rlim_cur;
    if (!setrlimit(resource, &(struct rlimit){wanted, MAX_OF(wanted, old.rlim_max)}))
        return wanted;
    return setrlimit(resource, &(struct rlimit){old.rlim_max, old.rlim_max}) ? old.rlim_cur
                                                                             : old.rlim_max;
}

void process_raise_limits(struct options *options)
{
    rlim_t connections = options->settings.max_connections;
    rlim_t reserved = process_reserved_descriptors(options);
    rlim_t limit = raise_limit(RLIMIT_NOFILE, connections + reserved);
    /* Clients must leave descriptors for metrics, certificates and files. The reserve is generous,
     * though, and must not take most of a very low limit. */
    rlim_t room = limit - MIN_OF(reserved, limit / 2);
    if (room < connections) {
        log_line(LOG_ALWAYS,
                 "warning: -c %ju: the process may open only %ju files, so clients beyond %ju will "
                 "be refused; raise ulimit -n to %ju",
                 (uintmax_t)connections, (uintmax_t)limit, (uintmax_t)room,
                 (uintmax_t)(connections + reserved));
        options->settings.max_connections = (unsigned)room;
    }
    if (options->core_dumps && !raise_limit(RLIMIT_CORE, RLIM_INFINITY))
        log_line(LOG_ALWAYS, "warning: -r: core files are forbidden; raise ulimit -c");
    if (options->lock_memory)
        raise_limit(RLIMIT_MEMLOCK, RLIM_INFINITY);
}

void process_shrink_stacks(void)
{
    pthread_attr_t attributes;
    if (pthread_getattr_default_np(&attributes))
        return;
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_setattr_default_np(&attributes);
    pthread_attr_destroy(&attributes);
}

void process_prepare_memory(const struct options *options)
{
    /* MCL_ONFAULT, because the cache reserves far more address space than it uses. */
    if (options->lock_memory && mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT))
        log_line(LOG_ALWAYS, "warning: -k: memory is not locked: %s; set ulimit -l unlimited",
                 strerror(errno));
    if (options->large_pages && !region_huge_pages_enabled())
        log_line(LOG_ALWAYS, "warning: -L: huge pages are off; write madvise to "
                             "/sys/kernel/mm/transparent_hugepage/enabled");
    if (options->core_dumps)
        prctl(PR_SET_DUMPABLE, 1); /* a change of user has cleared it */
}

uint64_t process_resident_bytes(void)
{
    char pages[128];
    small_file_read("/proc/self/statm", pages, sizeof pages);
    const char *second = strchr(pages, ' ');
    return second ? strtoull(second, NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE) : 0;
}

bool process_find_user(const struct options *options, struct identity *identity,
                       struct buffer *error)
{
    *identity = (struct identity){.changes = !getuid() || !geteuid()};
    if (!identity->changes)
        return true;
    if (!options->user)
        return options->action == OPTIONS_CHECK ||
               FAIL(error, "as root it needs a user to become; add -u USER, such as -u nobody");
    const struct passwd *entry = getpwnam(options->user);
    uint64_t number;
    if (!entry) {
        if (!number_parse(options->user, strlen(options->user), &number) || number >= (uid_t)-1)
            return FAIL(error, "-u %s: no such user", options->user);
        /* Containers often run as a number that has no name. Its group is then the same number. */
        identity->user = identity->group = (uid_t)number;
        entry = getpwuid(identity->user);
    }
    if (entry) {
        identity->user = entry->pw_uid;
        identity->group = entry->pw_gid;
        snprintf(identity->name, sizeof identity->name, "%s", entry->pw_name);
    }
    return true;
}

bool process_become(const struct options *options, const struct identity *identity,
                    struct buffer *error)
{
    if (!identity->changes || !identity->user)
        return true;
    int failure =
        *identity->name ? initgroups(identity->name, identity->group) : setgroups(0, NULL);
    /* A user namespace may forbid any change of groups. They then stay, as in memcached. */
    if ((failure && errno != EPERM) || setgid(identity->group) || setuid(identity->user))
        return FAIL(error, "-u %s: cannot become this user: %s", options->user, strerror(errno));
    return true;
}

/* A child tries it, because a change of user cannot be undone. */
bool process_may_create(const struct options *options, const struct identity *identity,
                        const char *path)
{
    if (identity->changes && !options->user)
        return true;
    pid_t child = fork();
    if (!child)
        _exit(!process_become(options, identity, &(struct buffer){0}) ||
              !path_folder_allows(path, W_OK | X_OK));
    int status = 0;
    if (child > 0)
        waitpid(child, &status, 0);
    return !status;
}

static void set_seconds(struct sample *sample, enum stat_id id, struct timeval time)
{
    sample_printf(sample, id, "%lld.%06ld", (long long)time.tv_sec, (long)time.tv_usec);
}

void process_collect_stats(void *options, struct sample *sample)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    set_seconds(sample, STAT_RUSAGE_USER, usage.ru_utime);
    set_seconds(sample, STAT_RUSAGE_SYSTEM, usage.ru_stime);
    sample_set(sample, STAT_PID, getpid());
    sample_set(sample, STAT_RESERVED_FDS, process_reserved_descriptors(options));
    sample_printf(sample, STAT_LIBEVENT, "%s", event_get_version());
    uint64_t resident = process_resident_bytes();
    if (resident)
        sample_set(sample, STAT_RESIDENT_BYTES, resident);
}
