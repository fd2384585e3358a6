/* For LD_PRELOAD: fails the first allocation at the FAIL_SITE'th distinct site, and says so on
 * standard error. A site is a chain of FAIL_DEPTH callers, which starts in the program, in libevent
 * or in the library that FAIL_LIBRARY names; the C library's frames are looked through. */
#include <dlfcn.h>
#include <errno.h>
#include <execinfo.h>
#include <link.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    SITES_MAX = 1 << 16,
    FRAMES_MAX = 16,
    CODES_MAX = 32,
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uintptr_t sites[SITES_MAX];
static size_t site_count;
static size_t failing_site;
static long depth;
static _Atomic bool armed;
static __thread __attribute__((tls_model("initial-exec"))) bool inside;

enum role {
    LEFT_ALONE,
    LOOKED_THROUGH,
    TESTED,
};

static struct code {
    uintptr_t begin, end;
    enum role role;
} codes[CODES_MAX];
static size_t code_count;

static int note_code(struct dl_phdr_info *object, size_t size, void *library)
{
    (void)size;
    const char *name = object->dlpi_name;
    enum role role = LEFT_ALONE;
    if (strstr(name, "/libc.so") || strstr(name, "failing_allocator"))
        role = LOOKED_THROUGH;
    else if (!*name || strstr(name, "/libevent") || (library && strstr(name, library)))
        role = TESTED;
    for (int i = 0; role != LEFT_ALONE && i < object->dlpi_phnum && code_count < CODES_MAX; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t begin = object->dlpi_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && segment->p_flags & PF_X)
            codes[code_count++] = (struct code){begin, begin + segment->p_memsz, role};
    }
    return 0;
}

__attribute__((constructor)) static void arm(void)
{
    const char *site = getenv("FAIL_SITE");
    const char *frames = getenv("FAIL_DEPTH");
    failing_site = site ? strtoul(site, NULL, 10) : 0;
    depth = frames ? strtol(frames, NULL, 10) : 2;
    dl_iterate_phdr(note_code, getenv("FAIL_LIBRARY"));
    void *frame;
    backtrace(&frame, 1); /* its first call loads a library */
    armed = failing_site > 0;
}

static enum role role_of(const void *address)
{
    for (size_t i = 0; i < code_count; i++)
        if ((uintptr_t)address >= codes[i].begin && (uintptr_t)address < codes[i].end)
            return codes[i].role;
    return LEFT_ALONE;
}

/* Returns 0 for an allocation that is to be left alone. */
static uintptr_t identify_site(void)
{
    void *frames[FRAMES_MAX];
    int count = backtrace(frames, FRAMES_MAX);
    int first = 0;
    while (first < count && role_of(frames[first]) == LOOKED_THROUGH)
        first++;
    if (first == count || role_of(frames[first]) != TESTED)
        return 0;
    uintptr_t site = 0;
    for (int i = first; i < count && i < first + depth; i++)
        site = site * 1000003 + (uintptr_t)frames[i];
    return site;
}

static bool is_the_failing_site(uintptr_t site)
{
    pthread_mutex_lock(&lock);
    size_t at = 0;
    while (at < site_count && sites[at] != site)
        at++;
    bool is_new = at == site_count && site_count < SITES_MAX;
    if (is_new)
        sites[site_count++] = site;
    pthread_mutex_unlock(&lock);
    return is_new && at + 1 == failing_site;
}

static bool must_fail(const void *caller)
{
    if (!armed || inside || role_of(caller) == LEFT_ALONE)
        return false;
    inside = true;
    uintptr_t site = identify_site();
    bool fails = site && is_the_failing_site(site);
    if (fails) {
        static const char notice[] = "[an allocation fails]\n";
        armed = false;
        if (write(STDERR_FILENO, notice, sizeof notice - 1) < 0)
            abort();
        errno = ENOMEM;
    }
    inside = false;
    return fails;
}

#define WRAP(name, failure, parameters, ...)                                                       \
    void *name parameters                                                                          \
    {                                                                                              \
        static __typeof__(name) *_Atomic real;                                                     \
        if (!real)                                                                                 \
            real = dlsym(RTLD_NEXT, #name);                                                        \
        return must_fail(__builtin_return_address(0)) ? (failure) : real(__VA_ARGS__);             \
    }

WRAP(malloc, NULL, (size_t size), size)
WRAP(calloc, NULL, (size_t count, size_t size), count, size)
WRAP(realloc, NULL, (void *old, size_t size), old, size)
WRAP(aligned_alloc, NULL, (size_t alignment, size_t size), alignment, size)
WRAP(mmap, MAP_FAILED, (void *at, size_t size, int access, int flags, int file, off_t offset), at,
     size, access, flags, file, offset)
