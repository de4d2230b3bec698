/* The innovation gate, which rejects outliers a packet at a time. It keeps rejecting while redundant
 * sensors agree with the estimate. Otherwise it accepts a jump of the state. */
#pragma once

#include "monitor.h"

/* Move the samples with the first one's timestamp to the front, and return their number. With a
 * gate, they must also be in its packet, with no sensor twice. */
LOCAL int32_t group_by_packet(sample *samples, int32_t count)
{
    int32_t size = 1;
    for (int32_t k = 1; k < count; k++) {
        bool is_member = samples[k].timestamp == samples[0].timestamp;
        if (HAS_GATE && packets[samples[k].sensor] != packets[samples[0].sensor]) is_member = false;
        for (int32_t j = 0; HAS_GATE && is_member && j < size; j++) {
            is_member = samples[j].sensor != samples[k].sensor;
        }
        if (!is_member) continue;
        if (k > size) {
            const sample member = samples[k];
            for (int32_t j = k; j > size; j--) samples[j] = samples[j - 1];
            samples[size] = member;
        }
        size++;
    }
    return size;
}

#if HAS_GATE
/* Whether a sensor was applied recently, and its readings have no fault. */
LOCAL bool is_trusted(const runtime *self, int32_t sensor)
{
    const int64_t silence = get_time(self) - self->validator.sensors[sensor].newest_timestamp;
    const uint32_t faults = self->validator.sensors[sensor].faults & ~NETLMI_FAULT_TRAFFIC;
    return silence <= compute_timeout(self, sensor) && !faults;
}

LOCAL bool must_accept(const runtime *self, int32_t sensor, bool is_overdue)
{
    const bool is_run = self->gate.outlier_counts[sensor] == MAX_OUTLIERS;
    if (!(is_run || is_overdue || self->gate.is_open[sensor])) return false;
    for (int32_t set = redundant_starts[sensor]; set < redundant_starts[sensor + 1]; set++) {
        bool are_trusted = true;
        for (int32_t j = 0; are_trusted && j < SENSORS; j++) {
            are_trusted = !redundant_sets[set][j] || is_trusted(self, j);
        }
        if (are_trusted) return false;
    }
    return true;
}

LOCAL void record_fit(runtime *self, int32_t sensor, bool fits_well)
{
    /* After a jump to the edge of the gate, some samples just fit. They keep the count running. */
    if (fits_well) {
        self->gate.outlier_counts[sensor] = 0;
        self->gate.is_open[sensor] = false;
    }
    if (!self->gate.recovery_counts[sensor]) return;
    if (--self->gate.recovery_counts[sensor]) {
        add_fault(self, NETLMI_FAULT_REFUSED, sensor);
    } else {
        clear_fault(self, NETLMI_FAULT_REFUSED, sensor);
    }
}

LOCAL void record_outlier(runtime *self, sample *outlier, bool is_accepted, bool is_overdue)
{
    const int32_t sensor = outlier->sensor;
    uint8_t *count = &self->gate.outlier_counts[sensor];
    const bool is_confirmed = is_overdue && *count && !self->gate.is_open[sensor];
    if (is_accepted && (*count == MAX_OUTLIERS || is_confirmed)) {
        outlier->jump = abs_real(outlier->innovation);
        self->gate.is_open[sensor] = true;
        *count = 0;
    }
    if (*count < MAX_OUTLIERS) ++*count;
    if (is_accepted) self->gate.recovery_counts[sensor] = RECOVERY_SAMPLES;
    if (!self->gate.recovery_counts[sensor]) self->gate.recovery_counts[sensor] = 1;
    add_fault(self, NETLMI_FAULT_REFUSED, sensor);
}
#endif

/* Return whether to apply a packet whose innovations are set, and mark any jump in it. If the update
 * is overdue, it is not delayed for a run of outliers. */
LOCAL bool pass_gate(runtime *self, sample *packet, int32_t size, bool is_overdue)
{
    bool is_accepted = true;
#if HAS_GATE
    bool is_outlier[SENSORS] = {0};
    for (int32_t k = 0; k < size; k++) {
        const real magnitude = abs_real(packet[k].innovation);
        const real limit = GATE_WIDTH * sqrt_real(compute_gate_variance(self, &packet[k])) +
                           ROUNDING * abs_real(packet[k].value);
        is_outlier[k] = magnitude > limit;
        if (!is_outlier[k]) record_fit(self, packet[k].sensor, magnitude <= limit / 2);
    }
    for (int32_t k = 0; k < size; k++) {
        if (is_outlier[k] && !must_accept(self, packet[k].sensor, is_overdue)) is_accepted = false;
    }
    for (int32_t k = 0; k < size; k++) {
        if (is_outlier[k]) record_outlier(self, &packet[k], is_accepted, is_overdue);
        if (!is_accepted) COUNT(packet[k].sensor, rejected);
    }
#endif
    (void)self, (void)packet, (void)size, (void)is_overdue;
    return is_accepted;
}

/* Move the estimate x onto each sample that is marked as a jump. Fixed gains could take arbitrarily
 * long to follow one. */
LOCAL void apply_jumps(runtime *self, sample *packet, int32_t size, real *x)
{
    for (int32_t k = 0; k < size; k++) {
        if (packet[k].jump == 0) continue;
        real gain[N] = {0}, direction[N];
        sample jump = packet[k];
        const correction update = {1, {&jump}, {gain}, SAME_CLASS, false};
        const real norm = compute_direction_norm(&jump);
        for (int32_t j = 0; j < STATES; j++) {
            add_vector(scale_error_direction(&jump, j, norm, direction), direction, gain);
        }
        add_vector(compute_innovation(&jump, multiply_sample_row(&jump, x)), gain, x);
        check_samples(self, &update);
        track_correction(self, &update);
        packet[k].jump = 0;
    }
}
