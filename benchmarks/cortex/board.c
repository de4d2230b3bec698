/* Starts a program on QEMU's mps2-an386, a Cortex-M4. Link it with --specs=rdimon.specs, so that
 * printf and the exit status reach the host, and with -Wl,--section-start=.vectors=0. */
#include <stdint.h>
#include <stdlib.h>

void _start(void); /* newlib's, which calls main */

static void handle_reset(void)
{
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* turn the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    _start();
}

static void handle_fault(void) { _Exit(99); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*handlers[3])(void);
} vectors = {0x20400000, {handle_reset, handle_fault, handle_fault}};
