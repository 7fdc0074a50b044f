#include "team.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <time.h>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

enum { ALIGNMENT = 64, MOST_THREADS = 256 };
static const double POLL_SECONDS = 0.05;
// Waking a thread takes about as long as this many multiply-adds.
static const double OPERATIONS_PER_THREAD = 5e4;

typedef struct {
    Team *team;
    Work work;
    const void *job;
    int64_t items;
    atomic_int_fast64_t taken, finished;
} Run;

// The team that this thread has called for. Only that thread may look for signals.
static _Thread_local Team *led_team;

// The mode that flushes denormal numbers to zero. A state that decays to zero passes through them, and they
// are many times slower.
enum { FLUSH_DENORMALS = 0x8040 };

// This thread's floating-point mode.
static unsigned get_mode(void) {
#if defined(__x86_64__)
    return _mm_getcsr();
#else
    return 0;
#endif
}

static void set_mode(unsigned mode) {
#if defined(__x86_64__)
    _mm_setcsr(mode);
#endif
}

// Python's signal handlers run in here, so they get the mode that the caller had.
static bool poll_caller(Team *team) {
    unsigned working_mode = get_mode();
    set_mode(team->callers_mode);
    bool interrupted = team->interrupted(team->context);
    set_mode(working_mode);
    return interrupted;
}

bool team_stopped(Team *team) {
    if (led_team == team && !team->stopped) {
        struct timespec time;
        clock_gettime(CLOCK_MONOTONIC, &time);
        double now = (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
        if (team->last_poll == 0) {
            team->last_poll = now;
        } else if (now - team->last_poll > POLL_SECONDS) {
            team->last_poll = now;
            if (poll_caller(team))
                team->stopped = true;
        }
    }
    return team->stopped;
}

static void take_items(void *argument) {
    Run *run = argument;
    unsigned before = get_mode();
    set_mode(before | FLUSH_DENORMALS);
    for (int64_t item; (item = run->taken++) < run->items; run->finished++)
        if (!team_stopped(run->team))
            run->work(run->team, run->job, item);
    set_mode(before);
    // The calling thread goes on looking for Ctrl-C while another finishes a long item.
    while (led_team == run->team && run->finished < run->items && !team_stopped(run->team))
        sched_yield();
}

static void *take_items_in_thread(void *argument) {
    take_items(argument);
    return NULL;
}

static void run_on_own_threads(Run *run, int threads) {
    pthread_t started[MOST_THREADS];
    int count = 0;
    while (count < threads - 1 && pthread_create(&started[count], NULL, take_items_in_thread, run) == 0)
        count++;
    take_items(run);
    while (count > 0)
        pthread_join(started[--count], NULL);
}

void team_run(Team *team, Work work, const void *job, int64_t items, double operations) {
    Run run = {.team = team, .work = work, .job = job, .items = items};
    int threads = team->threads < MOST_THREADS ? team->threads : MOST_THREADS;
    Team *outer = led_team; // a signal handler may solve too
    led_team = team;
    team->callers_mode = get_mode();
    if (threads < 2 || items < 2 || operations < 2 * OPERATIONS_PER_THREAD)
        take_items(&run);
    else if (team->borrow) // always with all threads, since the runtime would end those left out
        team->borrow(take_items, &run, (unsigned)threads, 0);
    else
        run_on_own_threads(&run, items < threads ? (int)items : threads);
    led_team = outer;
}

// Sits just before the memory that is handed out.
typedef struct {
    void *start;
    size_t bytes;
} Header;

void *team_allocate(Team *team, size_t bytes) {
    char *start = malloc(bytes + sizeof(Header) + ALIGNMENT);
    if (!start) {
        team->out_of_memory = team->stopped = true;
        return NULL;
    }
    char *memory = start + sizeof(Header);
    memory += ALIGNMENT - (uintptr_t)memory % ALIGNMENT;
    ((Header *)memory)[-1] = (Header){start, bytes};
    size_t now = atomic_fetch_add(&team->bytes, bytes) + bytes, peak = team->peak_bytes;
    while (now > peak && !atomic_compare_exchange_weak(&team->peak_bytes, &peak, now))
        continue;
    return memory;
}

void team_free(Team *team, void *memory) {
    if (memory) {
        Header header = ((Header *)memory)[-1];
        atomic_fetch_sub(&team->bytes, header.bytes);
        free(header.start);
    }
}
