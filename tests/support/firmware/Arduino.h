// What the sketch uses of Arduino's core, so that a compiler on the host can build it.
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

// With these, a test fills the sketch in. board.cpp has all of them.
void boardSend(const uint8_t *bytes, size_t size);
size_t boardReceive(uint8_t *bytes);
void boardDrive(float u, bool isControlled);
