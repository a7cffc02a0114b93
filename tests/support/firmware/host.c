#include <stdio.h>

#include "machine.h"

bool read_bytes(void *bytes, size_t size)
{
    fflush(stdout);
    return fread(bytes, 1, size, stdin) == size;
}

void write_bytes(const void *bytes, size_t size)
{
    fwrite(bytes, 1, size, stdout);
}

uint32_t instructions(void)
{
    return 0;
}

uint32_t stack_bytes(void)
{
    return 0;
}
