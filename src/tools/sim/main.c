#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "tools/sim/plot.h"
#include "tools/sim/recorder.h"
#include "tools/sim/report.h"
#include "tools/sim/runner.h"
#include "tools/sim/survey.h"

static int compare_sizes(const void *one, const void *other)
{
    double difference = *(const double *)one - *(const double *)other;
    return (difference > 0) - (difference < 0);
}

static bool choose_sizes(struct runner *runner, struct number_list *sizes, struct fault *fault)
{
    if (sizes->count) {
        qsort(sizes->values, sizes->count, sizeof *sizes->values, compare_sizes);
        return true;
    }
    struct run survey = {0};
    if (!runner_keep_input(runner, fault) || !runner_play(runner, &survey_model, &survey, 1, fault))
        return false;
    (runner->settings->by_memory ? survey_pick_megabytes : survey_pick_items)(&survey, sizes);
    return true;
}

static bool simulate(struct runner *runner, struct results *results, struct fault *fault)
{
    const struct settings *settings = runner->settings;
    struct number_list sizes = settings->by_memory ? settings->megabytes : settings->items;
    if (!choose_sizes(runner, &sizes, fault))
        return false;
    size_t factors = settings->factors.count;
    results->curves = settings->policies.count * factors;
    results->sizes = sizes.count;
    size_t count = results->curves * results->sizes;
    results->runs = calloc(count, sizeof *results->runs);
    if (!results->runs)
        return fault_set(fault, "out of memory");
    for (size_t at = 0; at < count; at++) {
        size_t curve = at / sizes.count;
        results->runs[at] = (struct run){
            .policy = policy_types[(size_t)settings->policies.values[curve / factors]],
            .factor = settings->factors.values[curve % factors],
            .size = (uint64_t)sizes.values[at % sizes.count],
        };
    }
    if (!runner_play(runner, settings->by_memory ? &memory_model : &item_model, results->runs,
                     count, fault))
        return false;
    return results->runs->requests ||
           fault_set(fault, "%s",
                     settings->warmup ? "no read comes after the warm-up; lower --warmup"
                                      : "there are no reads in it; --op-column none makes every "
                                        "line one");
}

/* A mistake in the plot's name should show before a long run, not after it. */
static bool check_plot(const char *path, int trace_fd)
{
    struct stat plot, trace;
    bool exists = stat(path, &plot) == 0;
    if (exists && fstat(trace_fd, &trace) == 0 && plot.st_dev == trace.st_dev &&
        plot.st_ino == trace.st_ino) {
        log_line(LOG_ALWAYS, "--plot %s: that is the trace; name another file", path);
        return false;
    }
    int fd = open(path, exists ? O_WRONLY : O_WRONLY | O_CREAT | O_EXCL, 0666);
    if (fd < 0) {
        log_line(LOG_ALWAYS, "--plot %s: %s", path, strerror(errno));
        return false;
    }
    close(fd);
    if (!exists)
        unlink(path);
    return true;
}

static bool save_plot(const struct results *results, const char *path)
{
    FILE *out = fopen(path, "w");
    if (out) {
        plot_write(results, out);
        bool written = !ferror(out);
        if (fclose(out) == 0 && written)
            return true;
    }
    log_line(LOG_ALWAYS, "--plot %s: %s", path, strerror(errno));
    return false;
}

static bool run(struct settings *settings, struct results *results, struct fault *fault)
{
    struct runner runner = {.settings = settings, .fd = -1};
    if (settings->path && (runner.fd = trace_open_file(settings->path, fault)) < 0)
        return false;
    if (!popularity_prepare(&settings->synthetic, settings->keys))
        return fault_set(fault, "out of memory");
    if ((settings->plot && !check_plot(settings->plot, runner.fd)) ||
        (settings->server.address && (runner.fd = recorder_record(settings, fault)) < 0) ||
        !simulate(&runner, results, fault))
        return false;
    (settings->csv ? report_csv : report_table)(results);
    return !settings->plot || save_plot(results, settings->plot);
}

int main(int argc, char **argv)
{
    struct settings settings;
    struct fault fault = {0};
    if (!settings_parse(&settings, argc, argv, &fault)) {
        log_line(LOG_ALWAYS, "%s", fault.text);
        return CLI_EXIT_USAGE;
    }
    struct results results = {.settings = &settings};
    bool done = run(&settings, &results, &fault);
    if (fault_is_set(&fault))
        log_line(LOG_ALWAYS, "%s: %s", settings_stream_name(&settings), fault.text);
    free(results.runs);
    popularity_free(&settings.synthetic);
    return cli_finish(done ? EXIT_SUCCESS : EXIT_FAILURE);
}
