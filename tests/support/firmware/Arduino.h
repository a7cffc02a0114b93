// What the sketch uses of Arduino's core, so that a compiler on the host can check it.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

unsigned long micros();
void delay(unsigned long milliseconds);

struct Port {
  void begin(unsigned long baud);
  void println(const char *text);
};
extern Port Serial;
