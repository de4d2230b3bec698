/* Runs an estimator with the prefix "est" from commands on standard input, one on each line:
 *     reset COUNT INITIAL...
 *     set_state COUNT STATE...
 *     set_initial_inputs COUNT U... ROW_COUNT
 *     set_present_input COUNT U_NOW...
 *     set_scheduling COUNT VALUE...               if DRIVER_IS_VARYING
 *     set_variances COUNT VARIANCE...             if DRIVER_IS_KALMAN
 *     set_initial_error COUNT INITIAL_ERROR...    if DRIVER_HAS_ERROR_BOUND
 *     step COUNT U... COUNT (SENSOR VALUE DELAY)... COUNT FRACTION... COUNT NOISE_RMS...
 * A COUNT of 0 passes NULL. Each reply has the status and flags, the state, y, the counters, the
 * faults and the error bars.
 * Every buffer has its exact size, so that the address sanitizer detects any access past one. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "est.h"

static double read_number(void)
{
    double value;
    if (scanf("%la", &value) != 1) exit(2);
    return value;
}

static est_real *read_vector(void)
{
    size_t count = (size_t)read_number();
    est_real *values = count ? malloc(count * sizeof *values) : NULL;
    for (size_t k = 0; k < count; k++) values[k] = (est_real)read_number();
    return values;
}

static void print_counters(const void *counters, size_t byte_count)
{
    for (size_t k = 0; k < byte_count; k += sizeof(uint64_t)) {
        uint64_t count;
        memcpy(&count, (const char *)counters + k, sizeof count);
        printf(" %" PRIu64, count);
    }
    printf(";");
}

static void print_reals(const est_real *values, int count)
{
    for (int k = 0; k < count; k++) printf(" %a", (double)values[k]);
    printf(";");
}

/* Call the simplest step function that accepts the arguments. */
static est_status run_step(est_predictor *predictor, const est_real *u, est_real *y)
{
    const size_t count = (size_t)read_number();
    est_packet *packets = count ? malloc(count * sizeof *packets) : NULL;
    for (size_t k = 0; k < count; k++) {
        packets[k].sensor = (int)read_number();
        packets[k].value = (est_real)read_number();
        packets[k].delay = (int32_t)read_number();
    }
    est_real *fractions = read_vector();
    est_real *noise_rms = read_vector();
    const est_status status =
        fractions   ? est_step_exact(predictor, packets, fractions, noise_rms, count, u, y)
        : noise_rms ? est_step_with_noise(predictor, packets, noise_rms, count, u, y)
                    : est_step(predictor, packets, count, u, y);
    free(noise_rms);
    free(fractions);
    free(packets);
    return status;
}

static est_status run_command(est_predictor *predictor, const char *command, const est_real *vector,
                              est_real *y)
{
    if (!strcmp(command, "step")) return run_step(predictor, vector, y);
    if (!strcmp(command, "reset")) return est_reset(predictor, vector);
    if (!strcmp(command, "set_state")) return est_set_state(predictor, vector);
    if (!strcmp(command, "set_present_input")) return est_set_present_input(predictor, vector);
    if (!strcmp(command, "set_initial_inputs")) {
        return est_set_initial_inputs(predictor, vector, (size_t)read_number());
    }
#if DRIVER_IS_VARYING
    if (!strcmp(command, "set_scheduling")) return est_set_scheduling(predictor, vector);
#endif
#if DRIVER_IS_KALMAN
    if (!strcmp(command, "set_variances")) return est_set_variances(predictor, vector);
#endif
#if DRIVER_HAS_ERROR_BOUND
    if (!strcmp(command, "set_initial_error")) return est_set_initial_error(predictor, vector);
#endif
    exit(2);
}

int main(void)
{
    static est_predictor predictor;
    char command[32];
    while (scanf(" %31s", command) == 1) {
        est_real y[EST_NUM_OUTPUTS] = {0}, *vector = read_vector();
        const est_status status = run_command(&predictor, command, vector, y);
        free(vector);
        printf("%d %d %d", (int)status, !predictor.uncertified, predictor.diverging);
        for (int i = 0; i < EST_NUM_SENSORS; i++) {
            printf(" %d", (int)est_main_loss(&predictor.sensor_counters[i]));
        }
        printf(";");
        print_reals(predictor.state, EST_NUM_STATES);
        print_reals(y, EST_NUM_OUTPUTS);
        print_counters(&predictor.counters, sizeof predictor.counters);
        print_counters(predictor.sensor_counters, sizeof predictor.sensor_counters);
        printf(" %" PRIu32, predictor.faults);
        for (int i = 0; i < EST_NUM_SENSORS; i++) printf(" %" PRIu32, predictor.sensor_faults[i]);
        for (int k = 0; k < EST_NUM_INPUTS; k++) printf(" %" PRIu32, predictor.input_faults[k]);
#if DRIVER_IS_VARYING
        for (int k = 0; k < EST_NUM_SCHEDULING; k++) printf(" %" PRIu32, predictor.scheduling_faults[k]);
#endif
        printf(";");
#if DRIVER_HAS_ERROR_BARS
        est_real covariance[EST_NUM_STATES * EST_NUM_STATES];
        est_std(&predictor, y);
        est_covariance(&predictor, covariance);
        print_reals(y, EST_NUM_OUTPUTS);
        print_reals(covariance, EST_NUM_STATES * EST_NUM_STATES);
#endif
#if DRIVER_HAS_ERROR_BOUND
        est_error_bound(&predictor, y);
        print_reals(y, EST_NUM_OUTPUTS);
#endif
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
