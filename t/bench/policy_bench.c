#include "bench/policy_bench.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FIELD(name) offsetof(struct bench, name)

static const struct cli_option options[] = {
    {"policy", "NAME", cli_text, FIELD(policy_name), "the policy", 0, 0, 0},
    {"popularity", "KIND", popularity_parse, FIELD(popularity), "of the keys", 0, 0, 0},
    {"keys", "N", cli_count, FIELD(keys), "different keys", 1, 1e9, 0},
    {"requests", "N", cli_count, FIELD(requests), "of all threads together", 1000, 1e10, 0},
    {"seed", "N", cli_count, FIELD(seed), "of the requests", 0, 1e15, 0},
    {"threads", "N", cli_count, FIELD(threads), "update, throughput", 1, BENCH_THREADS_MAX, 0},
    {"items", "N", cli_count, FIELD(items), "throughput: the capacity", 50000, 1e9, 0},
    {"megabytes", "N", cli_count, FIELD(megabytes), "hit-ratio: the limit", 2, 1e6, 0},
    {"object-size", "N", cli_count, FIELD(object_size), "hit-ratio: key and value", 16, 32768, 0},
    {0},
};

static const struct {
    const char *name;
    void (*run)(const struct bench *bench);
} experiments[] = {
    {"update", bench_update},
    {"throughput", bench_throughput},
    {"hit-ratio", bench_hit_ratio},
};

void *bench_need(void *memory)
{
    if (!memory) {
        fputs("policy-bench: out of memory; try smaller sizes\n", stderr);
        exit(EXIT_FAILURE);
    }
    return memory;
}

int main(int argc, char **argv)
{
    struct bench bench = {.policy_name = policy_types[0]->name,
                          .popularity = {.kind = POPULARITY_ZIPF, .parameter = 0.99},
                          .keys = 1000000,
                          .requests = 1000000,
                          .threads = 1,
                          .items = 350000,
                          .megabytes = 16,
                          .object_size = 128};
    struct cli cli = {"policy-bench", "[OPTION...] update|throughput|hit-ratio",
                      (struct cli_group[]){{"Options", options, &bench}, {0}}, NULL};
    struct fault fault = {0};
    int operand = cli_parse(&cli, argc, argv, &fault);
    bench.policy = policy_find(bench.policy_name);
    if (!bench.policy)
        fault_record(&fault, "no policy is named '%s'; see nbq-sim --help", bench.policy_name);

    for (size_t i = 0; i < COUNT_OF(experiments) && !fault_is_set(&fault); i++) {
        if (operand != argc - 1 || strcmp(argv[operand], experiments[i].name) != 0)
            continue;
        bench_need(popularity_prepare(&bench.popularity, bench.keys) ? &bench : NULL);
        experiments[i].run(&bench);
        popularity_free(&bench.popularity);
        return cli_finish(EXIT_SUCCESS);
    }
    fault_record(&fault, "name one experiment: update, throughput or hit-ratio");
    fprintf(stderr, "policy-bench: %s\n", fault.text);
    return CLI_EXIT_USAGE;
}
