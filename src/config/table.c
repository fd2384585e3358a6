#include "config/table.h"

#include <fnmatch.h>
#include <limits.h>

#include "base/failure.h"
#include "config/disk.h"
#include "config/endpoints.h"
#include "config/values.h"
#include "config/words.h"

static bool apply_extended(struct options *options, char *entry, struct buffer *error)
{
    const char *name = strsep(&entry, "=");
    const struct option_row *row = option_extended;
    while (row->name && fnmatch(row->name, name, 0))
        row++;
    if (!row->name)
        return FAIL(error, "no such option; --help lists them");
    /* memcached disregards the value of a switch, so `modern=true` works there. */
    bool affirms =
        entry && (!strcmp(entry, "1") || !strcmp(entry, "true") || !strcmp(entry, "yes"));
    if (entry && !affirms && !row->argument && row->type != &option_tuning &&
        row->type != &option_unsupported)
        return FAIL(error, "takes no value");
    return option_apply(options, row, entry, error);
}

static bool parse_list(const struct option_use *use)
{
    char *list = options_keep(use->options, use->value, strlen(use->value));
    if (!list)
        return FAIL(use->error, "out of memory");
    for (char *rest, *entry = strtok_r(list, ",", &rest); entry;
         entry = strtok_r(NULL, ",", &rest)) {
        entry = words_skip_blanks(entry);
        if (!*entry)
            continue;
        size_t mark = use->error->length;
        buffer_printf(use->error, "%s: ", entry);
        if (!apply_extended(use->options, entry, use->error))
            return false;
        use->error->length = mark;
    }
    return true;
}

const struct option_type option_list = {parse_list, NULL};

#define AT(field) offsetof(struct options, field)
#define WORDS(...) .words = ((const char *const[]){__VA_ARGS__, NULL})
#define RANGE(from, to) .least = (from), .most = (to)
#define AT_DISK(field) AT(settings.cache.disk.field)
#define NO_YES WORDS("no", "yes")
#define YES_NO WORDS("yes", "no")

/* Short rows leave out the fields that their type does not read. */
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"

const struct option_row option_flags[] = {
    {'p', "port", "NUM", &option_port, AT(port), "tcpport",
     "TCP port (default: 11211; -1: any free one)"},
    {'l', "listen", "ADDR", &option_listen, 0, "inter",
     "names or addresses to listen on, with commas between them, each as "
     "[notls:|btls:|mtls:][proto[NAME]:]HOST[:PORT] (default: loopback; as memcached: all)"},
    {'s', "unix-socket", "FILE", &option_text, AT(socket_path), "domain_socket",
     "listen on this UNIX socket, and not on TCP"},
    {'a', "unix-mask", "MODE", &option_octal, AT(socket_mode), "umask",
     "permissions of the UNIX socket, in octal (default: 700)"},
    {'b', "listen-backlog", "NUM", &option_backlog, AT(backlog), "tcp_backlog",
     "connections that may wait to be accepted (default: 1024)", RANGE(0, INT_MAX)},
    {'c', "conn-limit", "NUM", &option_number, AT(settings.max_connections), "maxconns",
     "connections at once (default: 1024)", RANGE(1, 1 << 30)},
    {'B', "protocol", "NAME", &option_choice, AT(settings.protocol), "binding_protocol",
     "ascii, binary or auto (default: auto)", WORDS("auto-negotiate|auto", "ascii", "binary")},
    {'t', "threads", "NUM", &option_number, AT(settings.threads), "num_threads",
     "worker threads (default: one for each usable core, within the CPU quota and one for each "
     "16 MB of -m)",
     RANGE(1, OPTIONS_THREADS_MAX)},
    {'R', "max-reqs-per-event", "NUM", &option_number, AT(settings.requests_per_event),
     "reqs_per_event",
     "requests that one connection may run before others are served (default: a limit on bytes "
     "alone)",
     RANGE(1, INT_MAX)},

    {'m', "memory-limit", "MB", &option_memory, AT(settings.cache.limit), "maxbytes",
     "memory of the whole process, in megabytes (default: 64)"},
    {'M', "disable-evictions", NULL, &option_switch, AT(settings.cache.never_evict), "evictions",
     "refuse a store when memory is full, and evict nothing", WORDS("on", "off")},
    {'I', "max-item-size", "SIZE", &option_item_size, AT(settings.cache.max_value), "item_size_max",
     "largest value: 1k to 1024m, and at most half of -m (default: 1m)"},
    {'f', "slab-growth-factor", "NUM", &option_factor, AT(settings.cache.growth_factor),
     "growth_factor",
     "from one chunk size to the next (default: 2; as memcached: 1.25; 1.08 holds more items)"},
    {0, "default-factor", "NUM", &option_default_factor, AT(settings.cache.growth_factor), NULL,
     "the factor to use if neither the flags nor the file have -f"},
    {'n', "slab-min-size", "BYTES", &option_number, AT(settings.cache.min_space), "chunk_size",
     "room for key, value and flags in the smallest chunk", RANGE(1, 1 << 20)},
    {0, "policy", "NAME", &option_policy, AT(settings.cache.policy), "policy",
     "replacement policy, from the list below (default: the first)"},
    {0, "clock-max", "NUM", &option_number, AT(settings.cache.clock_max), "clock_max",
     "ceiling of an item's CLOCK counter, 1 to 255 (default: 255)", RANGE(1, 255)},
    {0, "favour", "NAME", &option_choice, AT(settings.cache.favour), "favour",
     "hits or bytes, which memory is divided to save (default: hits)", WORDS("hits", "bytes")},
    {'e', "memory-file", "FILE", &option_text, AT(memory_file), "memory_file",
     "save the cache here at a stop, and load it at the start"},
    {'k', "lock-memory", NULL, &option_switch, AT(lock_memory), NULL,
     "keep memory out of swap, from its first use on"},
    {'L', "enable-largepages", NULL, &option_switch, AT(large_pages), NULL,
     "warn if huge pages are off; the cache uses them unasked"},

    {'C', "disable-cas", NULL, &option_switch, AT(settings.cas_disabled), "cas_enabled",
     "report every CAS number as 0", YES_NO},
    {'F', "disable-flush-all", NULL, &option_switch, AT(settings.flush_disabled), "flush_enabled",
     "refuse flush_all", YES_NO},
    {'X', "disable-dumping", NULL, &option_switch, AT(settings.dump_disabled), "dump_enabled",
     "refuse the commands that list keys", YES_NO},
    {'W', "disable-watch", NULL, &option_switch, AT(settings.watch_disabled), "watch_enabled",
     "refuse watch", YES_NO},
    {'A', "enable-shutdown", NULL, &option_switch, AT(settings.shutdown_enabled),
     "shutdown_command", "allow the shutdown command", NO_YES},
    {'Y', "auth-file", "FILE", &option_text, AT(settings.auth_file), NULL,
     "clients must authenticate; one user:password a line; SIGHUP rereads it"},
    {'S', "enable-sasl", NULL, &option_switch, AT(sasl), NULL,
     "SASL PLAIN, with the users of -Y or of $MEMCACHED_SASL_PWDB"},
    {'Z', "enable-ssl", NULL, &option_switch, AT(settings.tls.enabled), "ssl_enabled",
     "speak TLS; needs -o ssl_chain_cert", NO_YES},

    {'d', "daemon", NULL, &option_switch, AT(daemon), NULL, "go to the background once ready"},
    {'u', "user", "USER", &option_text, AT(user), NULL,
     "the user to become, by name or number; root must give one"},
    {'P', "pidfile", "FILE", &option_text, AT(pid_file), NULL, "write the process id here"},
    {'r', "enable-coredumps", NULL, &option_switch, AT(core_dumps), NULL,
     "raise the limit on core files"},
    {'v', "verbose", NULL, &option_count, AT(verbosity), "verbosity",
     "log events of connections; -vv logs commands too"},
    {0, "metrics", "ADDR:PORT", &option_metrics, AT(metrics), "metrics",
     "serve /metrics, /healthz and a status page over HTTP"},
    {0, "metrics-keys", NULL, &option_switch, AT(metrics_keys), "metrics_keys",
     "also serve hot keys and counts by prefix there, as /keys.json", NO_YES},
    {'D', "prefix-delimiter", "CHAR", &option_delimiter, AT(settings.prefix_delimiter),
     "stat_key_prefix", "turn stats detail on, for prefixes that end at this character"},
    {0, "announce", NULL, &option_switch, AT(announce), NULL, "print where the daemon listens"},
    {0, "config", "FILE", &option_text, AT(config_file), NULL,
     "read flags from a file like memcached.conf or sysconfig/memcached; flags override it"},
    {0, "check-config", NULL, &option_constant, AT(action), NULL,
     "check the flags, and the files and addresses that they name, and exit",
     .most = OPTIONS_CHECK},
    {'o', "extended", "LIST", &option_list, 0, NULL,
     "options from the list below, with commas between them", .may_be_empty = true},
    {'h', "help", NULL, &option_constant, AT(action), NULL, "print this and exit",
     .most = OPTIONS_HELP},
    {'V', "version", NULL, &option_constant, AT(action), NULL, "print the version and exit",
     .most = OPTIONS_VERSION},
    {'i', "license", NULL, &option_constant, AT(action), NULL,
     "name the libraries in use, with their licences, and exit", .most = OPTIONS_LIBRARIES},
    {'U', "udp-port", "0", &option_udp_port, 0, "udpport",
     "only 0: there is no UDP (as memcached: a warning)"},

    {'N', "napi-ids", "NUM", &option_tuning},
    {0, "napi_ids", "NUM", &option_tuning},
    {0},
};

const struct option_row option_extended[] = {
    {0, "idle_timeout", "SECONDS", &option_number, AT(settings.idle_timeout_seconds),
     "idle_timeout", "close connections that are idle for so long (default: 0, never)",
     RANGE(0, INT_MAX)},
    {0, "hashpower", "NUM", &option_hash_power, AT(hash_power), "hashpower_init",
     "start the index with room for 2^NUM items", RANGE(12, 32)},
    {0, "memory_file_max_age", "SECONDS", &option_number, AT(memory_file_max_age),
     "memory_file_max_age", "load no items from a file of -e that is older (default: 0, any age)",
     RANGE(0, INT_MAX)},
    {0, "no_forecast", NULL, &option_switch, AT(settings.forecast_disabled), "forecast",
     "run no shadow caches for stats forecast", YES_NO},
    {0, "no_io_uring", NULL, &option_constant, AT(settings.io), NULL,
     "use plain system calls even where io_uring works", .most = IO_SYSCALLS},
    {0, "no_pinning", NULL, &option_switch, AT(settings.pinning_disabled), "pinning",
     "do not pin the workers to cores", YES_NO},
    {0, "sock_cookie_id", "NUM", &option_number, AT(socket_mark), NULL,
     "mark the sockets for the firewall; needs CAP_NET_ADMIN", RANGE(0, UINT32_MAX)},
    {0, "debug_clock", NULL, &option_switch, AT(settings.debug_clock), "debug_clock",
     "for tests: the command debugtime N advances time by N seconds", NO_YES},
    {0, "ext_path", "FILE:SIZE", &option_disk_path, AT(settings.cache.disk), "ext_path",
     "keep the values that memory has no room for in this file, as in /data/cache:100g; may be "
     "repeated"},
    {0, "ext_item_size", "BYTES", &option_number, AT_DISK(knobs[CACHE_DISK_ITEM_SIZE]),
     "ext_item_size", "only larger items go to disk (default: 512)", RANGE(0, UINT32_MAX)},
    {0, "ext_item_age", "SECONDS", &option_number, AT_DISK(knobs[CACHE_DISK_ITEM_AGE]),
     "ext_item_age", "items that are idle for so long go even if memory has room (default: never)",
     RANGE(0, UINT32_MAX)},
    {0, "ext_low_ttl", "SECONDS", &option_number, AT_DISK(knobs[CACHE_DISK_LOW_TTL]), "ext_low_ttl",
     "items that expire sooner are written apart from the others (default: 0)",
     RANGE(0, UINT32_MAX)},
    {0, "ext_recache_rate", "NUM", &option_number, AT_DISK(knobs[CACHE_DISK_RECACHE_RATE]),
     "ext_recache_rate", "0: items that are read often do not come back to memory",
     RANGE(0, UINT32_MAX)},
    {0, "ext_write", "MODE", &option_choice, AT_DISK(write_through), "ext_write",
     "back or through, which writes a value before it is acknowledged (default: back)",
     WORDS("back", "through")},
    {0, "ext_write_budget", "SIZE", &option_disk_budget, AT_DISK(daily_bytes), "ext_write_budget",
     "once so much was written in 24 hours, only items that were hit go to disk (default: none)"},
    {0, "ext_threads", "NUM", &option_number, AT_DISK(read_threads), "ext_threads",
     "threads that read from the disk where io_uring is not to be had (default: 8)", RANGE(1, 256)},
    {0, "debug_disk_delay", "MICROS", &option_number, AT_DISK(delay_micros), NULL,
     "for tests: each read and write of the disk takes so much longer", RANGE(0, 10000000)},
    {0, "debug_disk_faults", "NUM", &option_number, AT_DISK(fault_one_in), NULL,
     "for tests: one in so many is slow, fails or is corrupted", RANGE(0, UINT32_MAX)},
    {0, "ssl_chain_cert", "FILE", &option_text, AT(settings.tls.chain_file), "ssl_chain_cert",
     "the certificate chain, in PEM"},
    {0, "ssl_key", "FILE", &option_text, AT(settings.tls.key_file), "ssl_key",
     "the private key, unless it is in the chain's file"},
    {0, "ssl_keyformat", "FORMAT", &option_key_format, AT(settings.tls.key_is_der), "ssl_keyformat",
     "PEM or DER (default: PEM)", WORDS("1|PEM", "2|DER")},
    {0, "ssl_verify_mode", "NUM", &option_number, AT(settings.tls.verify_mode), "ssl_verify_mode",
     "client certificates: 0 none, 1 request, 2 require, 3 once", RANGE(0, 3)},
    {0, "ssl_ca_cert", "FILE", &option_text, AT(settings.tls.ca_file), "ssl_ca_cert",
     "the authorities that sign clients' certificates, in PEM"},
    {0, "ssl_ciphers", "LIST", &option_text, AT(settings.tls.ciphers), "ssl_ciphers",
     "OpenSSL's cipher list"},
    {0, "ssl_min_version", "NAME", &option_choice, AT(settings.tls.min_version), "ssl_min_version",
     "tlsv1.0 to tlsv1.3, or 0 to 3 (default: tlsv1.2)",
     WORDS("tlsv1.0|0", "tlsv1.1|1", "tlsv1.2|2", "tlsv1.3|3")},
    {0, "ssl_session_cache", NULL, &option_switch, AT(settings.tls.session_cache),
     "ssl_session_cache", "let clients resume sessions", NO_YES},

    {0, "maxconns_fast", NULL, &option_always, .stat = "maxconns_fast"},
    {0, "slab_reassign", NULL, &option_always, .stat = "slab_reassign"},
    {0, "lru_crawler", NULL, &option_always, .stat = "lru_crawler"},
    {0, "track_sizes", NULL, &option_always, .stat = "track_sizes"},
    {0, "modern", NULL, &option_always},
    {0, "no_drop_privileges", NULL, &option_always},

    {0, "ext_compact_under", NULL, &option_tuning},
    {0, "ext_drop_under", NULL, &option_tuning},
    {0, "ext_drop_unread", NULL, &option_tuning},
    {0, "ext_io_depth", NULL, &option_tuning},
    {0, "ext_max_frag", NULL, &option_tuning},
    {0, "ext_max_sleep", NULL, &option_tuning},
    {0, "ext_page_size", NULL, &option_tuning},
    {0, "ext_wbuf_size", NULL, &option_tuning},
    {0, "hash_algorithm", NULL, &option_tuning},
    {0, "hot_lru_pct", NULL, &option_tuning},
    {0, "hot_max_factor", NULL, &option_tuning},
    {0, "inline_ascii_resp", NULL, &option_tuning},
    {0, "lru_crawler_sleep", NULL, &option_tuning},
    {0, "lru_crawler_tocrawl", NULL, &option_tuning},
    {0, "lru_maintainer", NULL, &option_tuning},
    {0, "no_chunked_items", NULL, &option_tuning},
    {0, "no_hashexpand", NULL, &option_tuning},
    {0, "no_inline_ascii_resp", NULL, &option_tuning},
    {0, "no_lru_crawler", NULL, &option_tuning},
    {0, "no_lru_maintainer", NULL, &option_tuning},
    {0, "no_maxconns_fast", NULL, &option_tuning},
    {0, "no_modern", NULL, &option_tuning},
    {0, "no_slab_automove", NULL, &option_tuning},
    {0, "no_slab_reassign", NULL, &option_tuning},
    {0, "read_buf_mem_limit", NULL, &option_tuning},
    {0, "relaxed_privileges", NULL, &option_tuning},
    {0, "resp_obj_mem_limit", NULL, &option_tuning},
    {0, "slab_automove", NULL, &option_tuning},
    {0, "slab_automove_freeratio", NULL, &option_tuning},
    {0, "slab_automove_ratio", NULL, &option_tuning},
    {0, "slab_automove_window", NULL, &option_tuning},
    {0, "slab_chunk_max", NULL, &option_tuning},
    {0, "slab_sizes", NULL, &option_tuning},
    {0, "ssl_kernel_tls", NULL, &option_tuning},
    {0, "ssl_wbuf_size", NULL, &option_tuning},
    {0, "tail_repair_time", NULL, &option_tuning},
    {0, "temporary_ttl", NULL, &option_tuning},
    {0, "warm_lru_pct", NULL, &option_tuning},
    {0, "warm_max_factor", NULL, &option_tuning},
    {0, "watcher_logbuf_size", NULL, &option_tuning},
    {0, "worker_logbuf_size", NULL, &option_tuning},

    {0, "proxy_*", NULL, &option_unsupported, .help = "proxy"},
    {0, "drop_privileges", NULL, &option_unsupported, .help = "system call filter of its own"},
    {0},
};
