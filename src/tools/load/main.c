#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "base/log.h"
#include "tools/load/loop.h"
#include "tools/load/report.h"
#include "tools/load/value.h"
#include "tools/workload/progress.h"

enum {
    EXIT_BY_SIGNAL = 128
};

static _Atomic bool interrupted;
static _Atomic int interrupting_signal;

struct run {
    struct settings settings;
    struct stream stream;
    struct endpoint endpoint;
    struct worker_shared shared;
    struct worker *workers;
    size_t worker_count;
    struct results results;

    int64_t phase_started, shown_at;
    uint64_t shown_requests;
};

static void on_signal(int number)
{
    interrupting_signal = number;
    interrupted = true;
}

/* The first signal asks the workers to stop, and interrupts connect() since there is no SA_RESTART.
 * A second one ends the program at once. */
static void prepare_process(void)
{
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = (int)SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    signal(SIGPIPE, SIG_IGN);
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

static uint64_t sum_of(const struct run *run, enum counter counter)
{
    uint64_t sum = 0;
    for (size_t at = 0; at < run->worker_count; at++)
        sum += tally_get(&run->workers[at].tally, counter);
    return sum;
}

static void redraw(void *context)
{
    static const char *const labels[PHASES] = {"preload: ", "warm-up: ", ""};
    struct run *run = context;
    const struct bound *bound = &run->shared.bound;
    int64_t now = clock_precise();
    uint64_t requests = sum_of(run, COUNT_REQUESTS), hits = sum_of(run, COUNT_HITS);
    uint64_t gets = hits + sum_of(run, COUNT_MISSES);
    double share = load_relaxed(&run->stream.progress);
    if (bound->requests)
        share = MAX_OF(share, (double)requests / (double)bound->requests);
    if (bound->seconds)
        share = MAX_OF(share, (double)(now - run->phase_started) / 1e9 / bound->seconds);
    char ratio[32] = "";
    if (gets)
        snprintf(ratio, sizeof ratio, ", hits %.1f%%", 100.0 * (double)hits / (double)gets);
    progress_show(share, "%s%" PRIu64 " requests, %.0f/s%s", labels[run->shared.phase], requests,
                  (double)(requests - run->shown_requests) * 1e9 / (double)(now - run->shown_at),
                  ratio);
    run->shown_at = now;
    run->shown_requests = requests;
}

static void record_server_fault(struct run *run, const struct fault *cause)
{
    if (fault_is_set(cause) && !interrupted)
        fault_record(&run->results.fault, "%s: %s", run->settings.server.address, cause->text);
}

static bool run_phase(struct run *run, enum phase phase, struct bound bound)
{
    struct fault *fault = &run->results.fault;
    run->shared.phase = phase;
    run->shared.bound = bound;
    run->phase_started = run->shown_at = clock_precise();
    run->shown_requests = 0;
    pthread_t threads[LOAD_THREADS_MAX];
    size_t started = 0;
    for (; started < run->worker_count; started++) {
        int error = pthread_create(&threads[started], NULL, loop_run, &run->workers[started]);
        if (error) {
            fault_record(fault, "cannot start a thread: %s", strerror(error));
            run->shared.failed = true;
            break;
        }
    }
    for (size_t at = 0; at < started; at++)
        progress_join(threads[at], redraw, run);
    progress_clear();

    for (struct worker *worker = run->workers; worker < run->workers + started; worker++) {
        tally_merge(&run->results.phases[phase], &worker->tally);
        memset(&worker->tally, 0, sizeof worker->tally);
        record_server_fault(run, &worker->fault);
    }
    if (fault_is_set(&run->stream.fault) && !interrupted)
        fault_record(fault, "%s: %s", trace_name(run->settings.trace_path), run->stream.fault.text);
    return !fault_is_set(fault) && !interrupted;
}

static bool connect_all(struct run *run)
{
    struct fault cause = {0};
    run->shared = (struct worker_shared){&run->settings, &run->stream, .interrupted = &interrupted};
    run->workers = calloc(run->settings.threads, sizeof *run->workers);
    if (!run->workers)
        return fault_set(&run->results.fault, "out of memory");
    if (!endpoint_open(&run->endpoint, &run->settings.server, &cause)) {
        record_server_fault(run, &cause);
        return false;
    }
    while (run->worker_count < run->settings.threads) {
        struct worker *worker = &run->workers[run->worker_count];
        if (!worker_open(worker, &run->shared, (unsigned)run->worker_count++, &run->endpoint)) {
            record_server_fault(run, &worker->fault);
            return false;
        }
    }
    return true;
}

static bool run_phases(struct run *run)
{
    const struct settings *settings = &run->settings;
    if (settings->preload &&
        !run_phase(run, PHASE_PRELOAD, (struct bound){.requests = run->stream.keys.count}))
        return false;
    if ((settings->warmup.requests || settings->warmup.seconds) &&
        !run_phase(run, PHASE_WARMUP, settings->warmup))
        return false;
    return run_phase(run, PHASE_MEASURED, settings->measured) &&
           (!run->stream.ended || tally_get(&run->results.phases[PHASE_MEASURED], COUNT_REQUESTS) ||
            fault_set(&run->results.fault, "the warm-up used up the trace; lower --warmup"));
}

static void load_server(struct run *run)
{
    struct results *results = &run->results;
    results->settings = &run->settings;
    value_init();
    prepare_process();
    results->complete = connect_all(run) && run_phases(run);
    if (interrupted && !results->complete)
        fault_record(&results->fault, "interrupted");
    for (size_t phase = 0; phase < PHASES; phase++)
        record_server_fault(run, &results->phases[phase].first_error);
    (run->settings.json ? report_json : report_text)(results);

    uint64_t unsent = tally_get(&results->phases[PHASE_MEASURED], COUNT_UNSENT);
    if (unsent > tally_get(&results->phases[PHASE_MEASURED], COUNT_REQUESTS) / 100)
        log_line(LOG_ALWAYS,
                 "the rate was not reached: about %" PRIu64 " requests were still waiting; lower "
                 "it, or raise --connections, --pipeline or --threads",
                 unsent);
    for (size_t at = 0; at < run->worker_count; at++)
        worker_close(&run->workers[at]);
    free(run->workers);
    endpoint_close(&run->endpoint);
}

int main(int argc, char **argv)
{
    static struct run run;
    struct settings *settings = &run.settings;
    struct fault *fault = &run.results.fault;
    if (!settings_parse(settings, argc, argv, fault)) {
        log_line(LOG_ALWAYS, "%s", fault->text);
        return CLI_EXIT_USAGE;
    }
    if (stream_open(&run.stream, settings, &interrupted, fault) &&
        (!settings->write_keys || keys_write(&run.stream.keys, settings->write_keys, fault)) &&
        settings->server.address)
        load_server(&run);
    stream_close(&run.stream);

    int status = cli_finish(fault_is_set(fault) ? EXIT_FAILURE : EXIT_SUCCESS);
    if (fault_is_set(fault))
        log_line(LOG_ALWAYS, "%s", fault->text);
    return interrupted && status ? EXIT_BY_SIGNAL + interrupting_signal : status;
}
