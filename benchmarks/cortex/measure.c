/* Steps the estimator through traffic.h, and prints the instructions of each period. Under
 * `-icount shift=6` an instruction takes 64 ns, in which the board's 25 MHz timer counts 1.6. */
#include <stdio.h>

#include "bench.h"
#include "traffic.h"

#define TIMER ((volatile uint32_t *)0x40000000) /* control, value, reload; it counts down */
#define FILL_PATTERN 0xDEADBEEFu
#define FILLED_WORDS 100000

static bench_predictor predictor;

static unsigned long to_instructions(uint32_t ticks) { return (unsigned long)((ticks * UINT64_C(5) + 4) / 8); }

/* Measure a loop of 2,000 instructions, to check the counting method. */
static unsigned long count_calibration_loop(void)
{
    uint32_t rounds = 1000;
    const uint32_t before = TIMER[1];
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
    return to_instructions(before - TIMER[1]);
}

int main(void)
{
    static uint32_t ticks[PERIODS];
    bench_real y[BENCH_NUM_OUTPUTS];
    volatile uint32_t *top;
    int depth = FILLED_WORDS;
    TIMER[2] = TIMER[1] = UINT32_MAX;
    TIMER[0] = 1;

    /* Fill the unused stack with a pattern. The overwritten part is the estimator's stack usage. */
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int k = 1; k <= FILLED_WORDS; k++) top[-k] = FILL_PATTERN;
    bench_reset(&predictor, NULL);
#ifdef ERROR_BOUND
    bench_real sizes[BENCH_NUM_STATES];
    for (int k = 0; k < BENCH_NUM_STATES; k++) sizes[k] = 1;
    bench_set_initial_error(&predictor, sizes);
#endif
    for (int t = 0; t < PERIODS; t++) {
        const uint32_t before = TIMER[1];
        bench_step(&predictor, packets + first_packet[t], first_packet[t + 1] - first_packet[t], u, y);
        ticks[t] = before - TIMER[1];
    }
    while (top[-depth] == FILL_PATTERN) depth--;

    printf("%lu %lu %d %.17g\n", count_calibration_loop(), (unsigned long)sizeof predictor, 4 * depth, (double)y[0]);
    for (int t = 0; t < PERIODS; t++) printf("%lu\n", to_instructions(ticks[t]));
    return 0;
}
