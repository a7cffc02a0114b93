// A board for the sketch. Its radio is standard input and output, with a line of numbers for each
// datagram, and its clock ticks whenever it is read.
#include <stdio.h>

Port Serial;
void setup();
void loop();

static bool awaitsAnAnswer;
static unsigned long now;

unsigned long micros() { return now += 500; }
void delay(unsigned long) { exit(3); }
void Port::begin(unsigned long) {}
void Port::println(const char *text) { puts(text); }

void boardSend(const uint8_t *bytes, size_t size) {
  for (size_t i = 0; i < size; i++) printf("%02x", bytes[i]);
  puts("");
  fflush(stdout);
  awaitsAnAnswer = true;
}

size_t boardReceive(uint8_t *bytes) {
  size_t size = 0;
  if (awaitsAnAnswer && scanf("%zu", &size) != 1) exit(0);
  for (size_t i = 0; i < size; i++) {
    if (scanf("%hhu", &bytes[i]) != 1) exit(1);
  }
  awaitsAnAnswer = false;
  return size;
}

void boardDrive(float u, bool isControlled) { printf("%.9g %d %lu\n", u, isControlled, now); }

int main() {
  setup();
  while (true) loop();
}
