/* What driver.c needs of the machine that it runs on: host.c, or chip.c. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

bool read_bytes(void *bytes, size_t size); /* false at the end of the input */
void write_bytes(const void *bytes, size_t size);
uint32_t instructions(void); /* so far; or 0 where they cannot be counted */
uint32_t stack_bytes(void);  /* the most so far; or 0 */
