// The threads and the memory of one call into the kernel.
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct Team Team;

// One item of a job. Items must not depend on each other, so that no result depends on the threads.
typedef void (*Work)(Team *team, const void *job, int64_t item);

typedef void (*Borrow)(void (*function)(void *), void *argument, unsigned threads, unsigned flags);

struct Team {
    int threads;
    // GOMP_parallel of the OpenMP runtime that torch has loaded, or NULL to start threads of our own.
    // Borrowing torch's threads needs no second runtime, and does not compete with them while they spin.
    Borrow borrow;
    // Called now and then on the calling thread. True stops the job.
    bool (*interrupted)(void *context);
    void *context;
    double last_poll;
    unsigned callers_mode; // the calling thread's floating-point mode, before denormals are flushed
    atomic_bool stopped, out_of_memory;
    atomic_size_t bytes, peak_bytes;
};

// Runs every item, with denormal numbers flushed to zero. A job of few `operations` takes one thread.
void team_run(Team *team, Work work, const void *job, int64_t items, double operations);

// Whether to give up, after Ctrl-C or a failed allocation. Long items ask as they go.
bool team_stopped(Team *team);

// Memory aligned for any vector. On failure it is NULL, and the team stops.
void *team_allocate(Team *team, size_t bytes);
void team_free(Team *team, void *memory);
