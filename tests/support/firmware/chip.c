/* QEMU's mps2-an385, a Cortex-M3 that also runs the code of an M0. Its I/O is Arm's semihosting. */
#include "machine.h"

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, FOR_READING = 0, FOR_WRITING = 4 };
enum { STACK_WORDS = 4096, UNTOUCHED = 0x5A5A5A5A };
/* Under -icount shift=0 an instruction takes 1 ns, and the timer counts down at 25 MHz. */
enum { INSTRUCTIONS_PER_TICK = 40 };

#define TIMER ((volatile uint32_t *)0x40000000) /* its control, its value and its reload */

extern uint32_t stack_top[];
static int input, output;
int main(void);

static int call_host(int operation, const void *arguments)
{
    register int result __asm__("r0") = operation;
    register const void *pointer __asm__("r1") = arguments;

    __asm__ volatile("bkpt 0xAB" : "+r"(result) : "r"(pointer) : "memory");
    return result;
}

static int open_console(uint32_t mode)
{
    uint32_t arguments[] = {(uint32_t) ":tt", mode, 3};

    return call_host(OPEN, arguments);
}

bool read_bytes(void *bytes, size_t size)
{
    for (size_t left = size, before; left;) {
        uint32_t arguments[] = {(uint32_t)input, (uint32_t)bytes + size - left, left};
        before = left;
        left = (size_t)call_host(READ, arguments);
        if (left == before) {
            return false;
        }
    }
    return true;
}

void write_bytes(const void *bytes, size_t size)
{
    uint32_t arguments[] = {(uint32_t)output, (uint32_t)bytes, size};

    call_host(WRITE, arguments);
}

uint32_t instructions(void)
{
    return ~TIMER[1] * INSTRUCTIONS_PER_TICK;
}

static volatile uint32_t *stack_bottom(void)
{
    return (uint32_t *)((uint32_t)stack_top - 4 * STACK_WORDS);
}

uint32_t stack_bytes(void)
{
    uint32_t unused = 0;

    while (stack_bottom()[unused] == UNTOUCHED) {
        unused++;
    }
    return 4 * (STACK_WORDS - unused);
}

static void stop(void)
{
    call_host(EXIT, 0);
}

void reset(void)
{
    for (int i = 0; i < STACK_WORDS - 16; i++) { /* but for this function's own */
        stack_bottom()[i] = UNTOUCHED;
    }
    TIMER[1] = TIMER[2] = UINT32_MAX;
    TIMER[0] = 1;
    input = open_console(FOR_READING);
    output = open_console(FOR_WRITING);
    main();
    stop();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void); /* of a reset, and of the two faults that cannot be masked */
} VECTORS = {stack_top, {reset, stop, stop}};
