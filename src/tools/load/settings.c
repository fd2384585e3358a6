#include "tools/load/settings.h"

#include <stdio.h>
#include <string.h>

#include "base/buffer.h"

enum {
    USUAL_KEY_SIZE = 16,
    USUAL_CONNECTIONS = 16,
    KEYS_UNDER_WAY_MAX = 1 << 20, /* on one connection */
};

#define SECONDS_MAX 1e8

/* Rewrites the mix in the syntax of a distribution of choices, and parses that. */
static bool translate_share(const struct cli_option *option, const char *text, void *field,
                            struct fault *fault)
{
    (void)option;
    static const char *const names[LOAD_OPS] = {
        [TRACE_GET] = "get=",         [TRACE_SET] = "set=",       [TRACE_ADD] = "add=",
        [TRACE_REPLACE] = "replace=", [TRACE_DELETE] = "delete=",
    };
    for (int op = 0; op < LOAD_OPS; op++) {
        double weight;
        if (names[op] && !strncmp(text, names[op], strlen(names[op])) &&
            cli_quantity(text + strlen(names[op]), NULL, &weight)) {
            buffer_printf(field, ",%d=%.17g", op, weight);
            return true;
        }
    }
    return fault_set(fault, "expected weights of get, set, add, replace or delete: get=70,add=30");
}

static bool parse_mix(const struct cli_option *option, const char *text, void *field,
                      struct fault *fault)
{
    struct buffer choices = {0};
    bool parsed = cli_each(option, text, &choices, fault, translate_share) &&
                  (!choices.failed || fault_set(fault, "out of memory")) &&
                  distribution_parse_bytes(&(struct cli_option){.most = LOAD_OPS},
                                           choices.bytes + 1, field, fault);
    buffer_free(&choices);
    return parsed;
}

static bool parse_warmup(const struct cli_option *option, const char *text, void *field,
                         struct fault *fault)
{
    struct bound *bound = field;
    *bound = (struct bound){0};
    if (*text && text[strlen(text) - 1] == 's')
        return cli_seconds(&(struct cli_option){.most = SECONDS_MAX}, text, &bound->seconds, fault);
    return cli_count(option, text, &bound->requests, fault);
}

#define FIELD(name) .offset = offsetof(struct settings, name)

static const struct cli_option connecting[] = {
    {"protocol", "text|meta|binary", cli_choice, FIELD(protocol), "(text)"},
    {"threads", "N", cli_count, FIELD(threads), "(1)", 1, LOAD_THREADS_MAX, 't'},
    {"connections", "N", cli_count, FIELD(connections), "of all threads (16; 1 for a trace)", 1,
     1e6, 'c'},
    {"pipeline", "N", cli_count, FIELD(pipeline), "requests under way on a connection (1)", 1, 1e5},
    {0},
};

static const struct cli_option running[] = {
    {"requests", "N", cli_count, FIELD(measured.requests), "stop after so many", 1, 1e15, 'n'},
    {"duration", "TIME", cli_seconds, FIELD(measured.seconds),
     "stop after so long (10s, if nothing else ends it)", 0.001, SECONDS_MAX, 'd'},
    {"preload", NULL, cli_flag, FIELD(preload), "first store every key once"},
    {"warmup", "N|SECONDSs", parse_warmup, FIELD(warmup), "then send requests that count apart", 0,
     1e15},
    {"warmup-mix", "MIX", parse_mix, FIELD(warmup_mix), "their mix (as --mix)"},
    {"rate", "N", cli_real, FIELD(rate), "open loop: requests a second, from all threads", 0.001,
     1e9},
    {"arrivals", "even|poisson", cli_choice, FIELD(arrivals), "their spacing (even)"},
    {"interval", "DIST", distribution_parse_seconds, FIELD(interval),
     "open loop: the time between requests", 1e-9, 3600},
    {"seed", "N", cli_count, FIELD(seed), "(0)", 0, 1e15},
    {"json", NULL, cli_flag, FIELD(json), "print the results as one JSON object"},
    {0},
};

static const struct cli_option asking[] = {
    {"mix", "MIX", parse_mix, FIELD(mix), "of get, set, add, replace, delete (get=90,set=10)"},
    {"look-aside", NULL, cli_flag, FIELD(look_aside), "set what a get misses (and --mix get=100)"},
    {"multiget", "N", cli_count, FIELD(multiget), "keys in each get (1)", 1, 1e5},
    {"keys", "N", cli_count, FIELD(keys), "how many keys there are (100k)", 1, POPULARITY_KEYS_MAX},
    {"popularity", "POPULARITY", popularity_parse, FIELD(popularity),
     "zipf[:EXPONENT], normal[:DEVIATION], uniform (zipf)"},
    {"key-size", "DIST", distribution_parse_bytes, FIELD(key_size), "bytes, 8 to 250 (16)",
     LOAD_KEY_ID_LENGTH, LOAD_KEY_MAX},
    {"key-prefix", "TEXT", cli_text, FIELD(key_prefix), "starts each key, within its size"},
    {"value-size", "DIST", distribution_parse_bytes, FIELD(value_size),
     "bytes (the trace's, or 100)", 0, LOAD_VALUE_MAX},
    {"ttl", "DIST", distribution_parse_seconds, FIELD(ttl), "seconds (the trace's, or 0: none)", 0,
     SECONDS_MAX},
    {"write-keys", "FILE", cli_text, FIELD(write_keys), "save the keys; needs no --server"},
    {"key-file", "FILE", cli_text, FIELD(key_file), "use these keys instead of generated ones"},
    {"trace", "FILE", cli_text, FIELD(trace_path), "replay this instead of generated requests"},
    {0},
};

static void explain_distributions(void)
{
    puts("\nDIST is a number, uniform:LOW,HIGH, normal:MEAN,DEVIATION, lognormal:MEDIAN,SIGMA,\n"
         "exponential:MEAN, pareto:SCALE,SHAPE, or choices with weights, such as 64=70,4k=30.");
}

static bool is_key_text(const char *text)
{
    while ((unsigned char)*text > ' ' && *text != '\x7f')
        text++;
    return !*text;
}

static bool check(const struct settings *settings, struct fault *fault)
{
    bool shapes_keys = settings->keys || settings->key_size.kind || settings->key_prefix;
    size_t prefix = settings->key_prefix ? strlen(settings->key_prefix) : 0;
    const struct {
        bool broken;
        const char *rule;
    } rules[] = {
        {!settings->server.address && !settings->write_keys,
         "say where to send the traffic, with --server HOST:PORT; see nbq-load --help"},
        {settings->connections && settings->connections < settings->threads,
         "each thread needs a connection: raise --connections or lower --threads"},
        {settings->pipeline * settings->multiget > KEYS_UNDER_WAY_MAX,
         "--pipeline times --multiget must be at most 1048576"},
        {settings->rate && settings->interval.kind, "give --rate or --interval, not both"},
        {settings->arrivals && !settings->rate, "--arrivals goes with --rate"},
        {settings->warmup_mix.kind && !settings->warmup.requests && !settings->warmup.seconds,
         "--warmup-mix goes with --warmup"},
        {settings->key_file && shapes_keys,
         "--key-file gives the keys: leave out --keys, --key-size and --key-prefix"},
        {settings->trace_path &&
             (shapes_keys || settings->key_file || settings->write_keys || settings->preload ||
              settings->popularity.kind || settings->mix.kind || settings->warmup_mix.kind ||
              settings->multiget > 1),
         "--trace gives the requests: leave out --mix, --warmup-mix, --multiget, --popularity, "
         "--preload and the options on keys"},
        {prefix &&
             (!is_key_text(settings->key_prefix) || prefix > LOAD_KEY_MAX - LOAD_KEY_ID_LENGTH),
         "--key-prefix must have at most 242 bytes, and no blanks or control characters"},
        {settings->key_size.kind &&
             distribution_most(&settings->key_size) < (double)(prefix + LOAD_KEY_ID_LENGTH),
         "--key-size must leave 8 bytes behind --key-prefix"},
    };
    for (size_t at = 0; at < COUNT_OF(rules); at++)
        if (rules[at].broken)
            return fault_set(fault, "%s", rules[at].rule);
    return true;
}

static void default_to(struct distribution *distribution, enum distribution_kind kind, double value)
{
    if (!distribution->kind)
        *distribution = (struct distribution){kind, 1, {value}, .most = LOAD_VALUE_MAX};
}

static bool fill_defaults(struct settings *settings, struct fault *fault)
{
    if (!settings->connections)
        settings->connections =
            MAX_OF(settings->threads, settings->trace_path ? 1 : USUAL_CONNECTIONS);
    if (!settings->measured.requests && !settings->measured.seconds && !settings->trace_path)
        settings->measured.seconds = 10;
    if (settings->rate)
        default_to(&settings->interval,
                   settings->arrivals == LOAD_POISSON ? DISTRIBUTION_EXPONENTIAL
                                                      : DISTRIBUTION_FIXED,
                   1 / settings->rate);
    if (!settings->keys)
        settings->keys = 100000;
    default_to(&settings->key_size, DISTRIBUTION_FIXED, USUAL_KEY_SIZE);
    settings->trace.ignored = settings->key_file
                                  ? ~0u
                                  : 1u << TRACE_TIME | (settings->ttl.kind ? 1u << TRACE_TTL : 0) |
                                        (settings->value_size.kind ? 1u << TRACE_SIZE : 0);

    if (!settings->popularity.kind && !popularity_parse(NULL, "zipf", &settings->popularity, fault))
        return false;
    if (!settings->mix.kind &&
        !parse_mix(NULL, settings->look_aside ? "get=100" : "get=90,set=10", &settings->mix, fault))
        return false;
    if (!settings->warmup_mix.kind)
        settings->warmup_mix = settings->mix;
    return true;
}

bool settings_parse(struct settings *settings, int argc, char **argv, struct fault *fault)
{
    *settings = (struct settings){.threads = 1, .pipeline = 1, .multiget = 1};
    const struct cli_group groups[] = {
        {"The server", server_cli_options, &settings->server},
        {"The connections", connecting, settings},
        {"The run", running, settings},
        {"The requests", asking, settings},
        {"Reading --trace and --key-file", trace_cli_options, &settings->trace},
        {0},
    };
    const struct cli cli = {
        "nbq-load",
        "Usage: nbq-load --server HOST:PORT [OPTION...]\n"
        "Sends traffic to a memcached server, checks the answers, and reports speed and hit ratio.",
        groups, explain_distributions};
    int first = cli_parse(&cli, argc, argv, fault);
    if (first >= 0 && first < argc)
        return fault_set(fault, "'%s' belongs to no option; did you mean --server or --trace?",
                         argv[first]);
    return first >= 0 && check(settings, fault) && server_complete(&settings->server, fault) &&
           fill_defaults(settings, fault);
}
