#include "tools/sim/settings.h"

#include <stdio.h>
#include <string.h>

#include "base/number.h"
#include "cache/cache.h"

static bool list_add(struct number_list *list, double value, struct fault *fault)
{
    for (size_t at = 0; at < list->count; at++)
        if (list->values[at] == value)
            return true;
    if (list->count == CLI_LIST_MAX)
        return fault_set(fault, "at most %d values", CLI_LIST_MAX);
    list->values[list->count++] = value;
    return true;
}

static bool add_policy(const struct cli_option *option, const char *text, void *field,
                       struct fault *fault)
{
    (void)option;
    char names[200] = "";
    bool found = false;
    for (size_t at = 0; policy_types[at]; at++) {
        const char *name = policy_types[at]->name;
        if (!strcmp(text, name) || !strcmp(text, "all"))
            found = list_add(field, (double)at, fault);
        snprintf(names + strlen(names), sizeof names - strlen(names), "%s, ", name);
    }
    return found || fault_set(fault, "no policy is named '%s'; choose from %sor all", text, names);
}

static bool add_items(const struct cli_option *option, const char *text, void *field,
                      struct fault *fault)
{
    uint64_t items;
    if (text[0] == '0' && strlen(text) == 3)
        return fault_set(fault, "commas part the sizes; write 1500 or 1.5k, not 1,500");
    return cli_count(option, text, &items, fault) && list_add(field, (double)items, fault);
}

static bool add_megabytes(const struct cli_option *option, const char *text, void *field,
                          struct fault *fault)
{
    (void)option;
    uint64_t bytes;
    if (!number_parse_size(text, MEGABYTE, &bytes) || bytes < CACHE_LIMIT_MIN || bytes % MEGABYTE)
        return fault_set(fault, "expected whole megabytes from 2, such as 64,512,4g");
    uint64_t megabytes = bytes / MEGABYTE;
    return list_add(field, (double)megabytes, fault);
}

static bool add_factor(const struct cli_option *option, const char *text, void *field,
                       struct fault *fault)
{
    double factor;
    return cli_real(option, text, &factor, fault) && list_add(field, factor, fault);
}

static bool parse_policies(const struct cli_option *option, const char *text, void *field,
                           struct fault *fault)
{
    return cli_each(option, text, field, fault, add_policy);
}

static bool parse_items(const struct cli_option *option, const char *text, void *field,
                        struct fault *fault)
{
    return cli_each(option, text, field, fault, add_items);
}

static bool parse_factors(const struct cli_option *option, const char *text, void *field,
                          struct fault *fault)
{
    return cli_each(option, text, field, fault, add_factor);
}

static bool parse_memory(const struct cli_option *option, const char *text, void *field,
                         struct fault *fault)
{
    struct settings *settings = field;
    settings->by_memory = true;
    return !text || cli_each(option, text, &settings->megabytes, fault, add_megabytes);
}

static bool parse_max_value(const struct cli_option *option, const char *text, void *field,
                            struct fault *fault)
{
    (void)option;
    uint64_t *bytes = field;
    return (number_parse_size(text, 1, bytes) && *bytes >= 1024 && *bytes <= CACHE_VALUE_MAX) ||
           fault_set(fault, "expected a size from 1k to 1g");
}

#define FIELD(name) .offset = offsetof(struct settings, name)

static const struct cli_option general[] = {
    {"policy", "P[,P...]", parse_policies, FIELD(policies), "the policies to try (all)"},
    {"items", "N[,N...]", parse_items, FIELD(items), "cache sizes in items (by the working set)", 1,
     SETTINGS_ITEMS_MAX},
    {"clock-max", "N", cli_count, FIELD(clock_max), "the ceiling of a CLOCK counter (255)", 1, 255},
    {"warmup", "N", cli_count, FIELD(warmup), "leave the first N requests uncounted (0)", 0, 1e15},
    {"jobs", "N", cli_count, FIELD(jobs), "threads (one for each core)", 1, 256, 'j'},
    {"csv", NULL, cli_flag, FIELD(csv), "print CSV instead of the table"},
    {"plot", "FILE.svg", cli_text, FIELD(plot), "draw the miss-ratio curves"},
    {0},
};

static const struct cli_option whole_cache[] = {
    {"memory", "[MB[,MB...]]", parse_memory, 0, "values of -m to try (by the working set)",
     .letter = 'm'},
    {"factor", "F[,F...]", parse_factors, FIELD(factors), "values of -f to try (2,1.25,1.08)", 1.01,
     16, 'f'},
    {"max-item-size", "SIZE", parse_max_value, FIELD(max_value), "the daemon's -I (1m)",
     .letter = 'I'},
    {"favour", "hits|bytes", cli_choice, FIELD(favour), "the daemon's --favour (hits)"},
    {"value-size", "DIST", distribution_parse_bytes, FIELD(value_size),
     "sizes to use instead of the trace's", 0, CACHE_VALUE_MAX},
    {"rate", "N", cli_real, FIELD(rate), "requests a second, if there are no times (100k)", 0.001,
     1e9},
    {"target", "RATIO", cli_real, FIELD(target), "recommend the least -m with this miss ratio", 0,
     1},
    {0},
};

static const struct cli_option recording[] = {
    {"duration", "TIME", cli_seconds, FIELD(duration), "how long to watch the server (60s)", 0.001,
     1e8, 'd'},
    {"record", "FILE", cli_text, FIELD(record), "keep what it sent in this new file"},
    {0},
};

static const struct cli_option synthetic[] = {
    {"synthetic", "POPULARITY", popularity_parse, FIELD(synthetic),
     "zipf[:EXPONENT], normal[:DEVIATION] or uniform"},
    {"keys", "N", cli_count, FIELD(keys), "how many keys there are (100k)", 1, POPULARITY_KEYS_MAX},
    {"requests", "N", cli_count, FIELD(requests), "reads after the warm-up (1m)", 1, 1e15},
    {"seed", "N", cli_count, FIELD(seed), "of the stream (0)", 0, 1e15},
    {0},
};

static void list_policies(void)
{
    puts("\nPolicies:");
    for (size_t at = 0; policy_types[at]; at++)
        printf("  %-14s%s\n", policy_types[at]->name, policy_types[at]->summary);
}

static bool check(const struct settings *settings, int operands, struct fault *fault)
{
    if (settings->synthetic.kind && operands)
        return fault_set(fault, "--synthetic replaces the trace; give one or the other");
    const struct server_options *server = &settings->server;
    if (server->address && (operands || settings->synthetic.kind))
        return fault_set(fault, "--server records a trace; give no other");
    if (!server->address && (settings->duration || settings->record || server->user || server->tls))
        return fault_set(fault, "--duration, --record, --user and --tls go with --server");
    if (!settings->synthetic.kind && !server->address && operands != 1)
        return fault_set(fault,
                         "name one trace, - for standard input, or a --server; see nbq-sim --help");
    if (!settings->synthetic.kind && (settings->keys || settings->requests || settings->seed))
        return fault_set(fault, "--keys, --requests and --seed go with --synthetic");
    if (settings->by_memory && settings->items.count)
        return fault_set(fault, "give the sizes with --items or with --memory, not both");
    if (!settings->by_memory && (settings->factors.count || settings->value_size.kind ||
                                 settings->max_value || settings->rate || settings->target >= 0))
        return fault_set(fault, "--factor, --max-item-size, --value-size, --rate and --target go "
                                "with --memory");
    if (!settings->by_memory && settings->favour != CACHE_FAVOUR_HITS)
        return fault_set(fault, "--favour goes with --memory");
    return true;
}

static void fill_defaults(struct settings *settings, struct fault *fault)
{
    if (!settings->policies.count)
        add_policy(NULL, "all", &settings->policies, fault);
    if (!settings->factors.count)
        settings->factors = (struct number_list){settings->by_memory ? 3 : 1, {2, 1.25, 1.08}};
    if (!settings->max_value)
        settings->max_value = MEGABYTE;
    if (!settings->rate)
        settings->rate = 1e5;
    if (!settings->duration)
        settings->duration = 60;
    if (!settings->keys)
        settings->keys = 100000;
    if (!settings->requests)
        settings->requests = 1000000;
    if (!settings->by_memory)
        settings->trace.ignored = ~(1u << TRACE_OP | 1u << TRACE_COUNT);
    if (settings->value_size.kind)
        settings->trace.ignored = 1u << TRACE_SIZE;
}

bool settings_parse(struct settings *settings, int argc, char **argv, struct fault *fault)
{
    *settings = (struct settings){.clock_max = 255, .target = -1};
    const struct cli_group groups[] = {
        {"Options", general, settings},
        {"The whole cache, for a trace with sizes", whole_cache, settings},
        {"Reading the trace", trace_cli_options, &settings->trace},
        {"A server to record from, instead of a trace", server_cli_options, &settings->server},
        {"The recording", recording, settings},
        {"A synthetic stream instead of a trace", synthetic, settings},
        {0},
    };
    const struct cli cli = {"nbq-sim",
                            "Usage: nbq-sim [OPTION...] TRACE\n"
                            "       nbq-sim [OPTION...] --server HOST:PORT [--duration TIME]\n"
                            "Runs nbqcached's replacement policies on a trace (- is standard "
                            "input) and names the best.",
                            groups, list_policies};
    int first = cli_parse(&cli, argc, argv, fault);
    settings->by_memory |= settings->server.address && !settings->items.count;
    if (first < 0 || !server_complete(&settings->server, fault) ||
        !check(settings, argc - first, fault))
        return false;
    settings->path = argv[first];
    fill_defaults(settings, fault);
    return true;
}

const char *settings_stream_name(const struct settings *settings)
{
    if (settings->server.address)
        return settings->server.address;
    return settings->path ? trace_name(settings->path) : "the synthetic stream";
}
