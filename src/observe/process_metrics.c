#include "observe/process_metrics.h"

#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

static void collect_open_files(struct sample *sample)
{
    DIR *folder = opendir("/proc/self/fd");
    if (!folder)
        return;
    uint64_t count = 0;
    for (const struct dirent *entry; (entry = readdir(folder));)
        count += entry->d_name[0] != '.';
    closedir(folder);
    sample_set(sample, STAT_PROCESS_OPEN_FDS, count - 1); /* without the folder's own */
}

static void collect_virtual_size(struct sample *sample)
{
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file)
        return;
    char line[128];
    if (fgets(line, sizeof line, file))
        sample_set(sample, STAT_PROCESS_VIRTUAL_BYTES,
                   strtoull(line, NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE));
    fclose(file);
}

void process_metrics_collect(struct sample *sample)
{
    const struct sample_value *resident = &sample->values[STAT_RESIDENT_BYTES];
    if (resident->is_set)
        sample_set(sample, STAT_PROCESS_RESIDENT_BYTES, resident->number);

    struct timespec used = {0};
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    sample_printf(sample, STAT_PROCESS_CPU, "%lld.%06ld", (long long)used.tv_sec,
                  used.tv_nsec / 1000);

    struct rlimit files = {0}, address_space = {0};
    getrlimit(RLIMIT_NOFILE, &files);
    getrlimit(RLIMIT_AS, &address_space);
    sample_set(sample, STAT_PROCESS_MAX_FDS, files.rlim_cur);
    sample_set(sample, STAT_PROCESS_VIRTUAL_MAX, address_space.rlim_cur);
    collect_open_files(sample);
    collect_virtual_size(sample);
}
