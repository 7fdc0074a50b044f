// Runs one pass over a graph.
#pragma once

#include "active.h"
#if WIDTH == 1
#include "policy.h"
#endif

static int64_t graph_pass(Team *team, const Graph *job) {
    double work = (double)job->channels * (double)(job->starts[job->nodes] + 2 * job->channels * job->nodes);
#if WIDTH == 1
    if (job->which == PARENTS || job->which == CORRECT) {
        team_run(team, job->which == PARENTS ? find_parents : correct_channel, job, job->long_count, work);
        return 0;
    }
#endif
    if (job->which == MOVERS)
        return count_movers(job);
    if (job->transposed)
        team_run(team, send_block, job, block_count(job), work);
    if (job->which == SETTLE)
        return settle(team, job);
    Work block = job->which == SWEEP ? sweep_block : job->which == IMAGE ? image_block : winners_block;
    team_run(team, block, job, block_count(job), work);
    return 0;
}
