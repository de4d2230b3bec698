/* Uses every name of the first released header. It must build unchanged in every release. */
#include "version1.h"

static int encode_status(version1_status status)
{
    switch (status) { /* -Wall warns if the enumeration gains a value */
    case VERSION1_OK: return 0;
    case VERSION1_UNCERTIFIED: return 1;
    case VERSION1_UNKNOWN_SENSOR: return 10;
    case VERSION1_NOT_FINITE: return 100;
    }
    return 1000;
}

int main(void)
{
    version1_status (*reset)(version1_predictor *, const version1_real *) = version1_reset;
    version1_status (*step)(version1_predictor *, const version1_packet *, size_t,
        const version1_real *, version1_real *) = version1_step;
    version1_predictor predictor = {0};
    const version1_counters *counters = &predictor.counters;
    const version1_packet packets[] = {{0, 1.0, -1}, {VERSION1_NUM_SENSORS, 1.0, 0}};
    version1_real initial[VERSION1_NUM_STATES] = {1}, u[VERSION1_NUM_INPUTS] = {0};
    version1_real y[VERSION1_NUM_OUTPUTS];

    if (encode_status(reset(&predictor, initial)) || predictor.state[0] != 1) return 1;
    if (encode_status(step(&predictor, packets, 2, u, y)) != 10) return 2;
    if (encode_status(step(&predictor, packets, 1, u, y)) != predictor.uncertified) return 3;
    if (counters->periods != 1 || counters->received != 1 || counters->future != 1) return 4;
    return counters->updates || counters->applied || counters->pending || counters->superseded
        || counters->too_old || counters->not_finite || counters->held || counters->out_of_order
        || counters->missed_deadlines || counters->overflows;
}
