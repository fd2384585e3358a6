#include "observe/stats_settings.h"

#include "base/log.h"
#include "config/describe.h"

/* What memcached lets one choose and is fixed here. The tuning of a part that does not exist reads
 * as 0 or no. */
static const struct {
    const char *name, *value;
} fixed_settings[] = {
    {"client_flags_size", "4"},
    {"ext_compact_under", "0"},
    {"ext_drop_under", "0"},
    {"ext_drop_unread", "no"},
    {"ext_max_frag", "0.00"},
    {"ext_max_sleep", "0"},
    {"ext_wbuf_size", "0"},
    {"hash_algorithm", "xxh3"},
    {"hot_lru_pct", "0"},
    {"hot_max_factor", "0.00"},
    {"inline_ascii_response", "no"},
    {"lru_crawler_sleep", "0"},
    {"lru_crawler_tocrawl", "0"},
    {"lru_maintainer_thread", "no"},
    {"lru_segmented", "no"},
    {"num_napi_ids", "0"},
    {"num_threads_per_udp", "0"},
    {"read_buf_mem_limit", "0"},
    {"slab_automove", "1"},
    {"slab_automove_freeratio", "0.000"},
    {"slab_automove_ratio", "0.00"},
    {"slab_automove_window", "0"},
    {"slab_chunk_max", "4096"},
    {"ssl_kernel_tls", "no"},
    {"ssl_wbuf_size", "0"},
    {"tail_repair_time", "0"},
    {"temp_lru", "no"},
    {"temporary_ttl", "0"},
    {"warm_lru_pct", "0"},
    {"warm_max_factor", "0.00"},
    {"watcher_logbuf_size", "0"},
    {"worker_logbuf_size", "0"},
};

void stats_settings_report(const struct options *options, const struct sample *sample,
                           struct report *report)
{
    struct options current = *options;
    current.settings.cache.limit = sample->cache.limit;
    current.verbosity = load_relaxed(&log_verbosity);
    if (sample->chosen_port)
        current.port = sample->chosen_port;
    if (sample->disk_io) {
        memcpy(current.settings.cache.disk.knobs, sample->disk_knobs, sizeof sample->disk_knobs);
        report_text(report, "ext_io", sample->disk_io);
    }
    describe_settings(&current, report->emit, report->context);

    const char *authenticates = current.settings.auth_file ? "yes" : "no";
    report_text(report, "auth_enabled_sasl", authenticates);
    report_text(report, "auth_enabled_ascii", authenticates);
    report_number(report, "oldest", sample->cache.flush_time);
    report_number(report, "slab_page_size", sample->cache.page_size);
    if (sample->io_path)
        report_text(report, "io_path", sample->io_path);
    for (size_t at = 0; at < COUNT_OF(fixed_settings); at++)
        report_text(report, fixed_settings[at].name, fixed_settings[at].value);
}
