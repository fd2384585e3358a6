/* The in-process experiments of the NbQ-CLOCK paper. One run measures one point and prints it as
 * JSON; scripts/experiments makes the series. */
#pragma once

#include "policy/policy.h"
#include "tools/workload/popularity.h"

enum {
    BENCH_GET_PERCENT = 70, /* the rest are adds */
    BENCH_THREADS_MAX = 256,
};

struct bench {
    const char *policy_name;
    const struct policy_type *policy;
    struct popularity popularity;
    uint64_t keys, requests, seed;
    uint64_t threads, items;
    uint64_t megabytes, object_size;
};

/* Figure 6: hits alone, with every key held. */
void bench_update(const struct bench *bench);
/* Figure 7: gets and adds, on the policy and a plain array. */
void bench_throughput(const struct bench *bench);
/* Table 1: gets and adds, on the whole cache. */
void bench_hit_ratio(const struct bench *bench);

/* Ends the program if an allocation has failed. */
void *bench_need(void *memory);
