// The plant's side on an Arduino board. ../../README.md says how to install it.
#include <treeloop_plant.h>

// ---- Fill in the key and the random number. Until then, the sketch halts. ----

// Paste the controller's key into your own copy of this sketch, and keep that copy private.
const char KEY[] = "";

// Return a number other than 0 that differs at every start: that of the chip's hardware generator,
// or a count of starts that you keep in EEPROM. Neither random() nor micros() will do.
uint32_t freshRandom() {
  return 0;
}

// ---- Fill in the radio's two calls. Neither may wait for the other side. ----

// Send one datagram.
void radioSend(const uint8_t *bytes, size_t size) {
  (void)bytes;
  (void)size;
}

// If a datagram has come, write up to `room` of its bytes and return their number. Else return 0.
size_t radioReceive(uint8_t *bytes, size_t room) {
  (void)bytes;
  (void)room;
  return 0;
}

// ---- And your plant's, in the units of the scenario. ----

// Write TREELOOP_OUTPUTS numbers and return true, or return false if there is no reading.
bool readSensors(float *y) {
  (void)y;
  return false;
}

// Apply TREELOOP_INPUTS numbers. Unless it `isControlled`, no controller has answered yet or the
// link is dead. u is then the input that holds the set point, which need not be zero.
void drive(const float *u, bool isControlled) {
  (void)u;
  (void)isControlled;
}

// ---- The rest can stay. ----

static_assert(TREELOOP_DT_S < 2000, "micros() cannot time so long a step");
const unsigned long STEP_US = (unsigned long)(TREELOOP_DT_S * 1e6 + 0.5);

treeloop_plant side;
uint8_t frame[TREELOOP_FRAME_BYTES];
uint8_t command[TREELOOP_COMMAND_BYTES];
unsigned long beganUs;
bool hasHadACommand;

void halt(const char *cause) {
  Serial.begin(115200);
  while (true) {
    Serial.println(cause);
    delay(1000);
  }
}

void readKey(uint8_t *key) {
  const size_t digits = 2 * TREELOOP_KEY_BYTES;
  const char *next = KEY;
  if (strlen(KEY) != digits || strspn(KEY, "0123456789abcdefABCDEF") != digits) {
    halt("KEY needs the 64 digits that `treeloop key` prints");
  }
  for (int i = 0; i < TREELOOP_KEY_BYTES; i++, next += 2) {
    const char pair[] = {next[0], next[1], '\0'};
    key[i] = (uint8_t)strtoul(pair, NULL, 16);
  }
}

void setup() {
  uint8_t key[TREELOOP_KEY_BYTES];
  readKey(key);
  const uint32_t number = freshRandom();
  if (number == 0) {
    halt("freshRandom is not filled in");
  }
  treeloop_init(&side, key, number);
  beganUs = micros();
}

void takeCommand() {
  treeloop_receive(&side, command, radioReceive(command, sizeof command));
}

void loop() {
  float y[TREELOOP_OUTPUTS], u[TREELOOP_INPUTS];

  size_t size = treeloop_measure(&side, readSensors(y) ? y : NULL, frame);
  for (int i = 0; size && i < TREELOOP_PACKETS; i++) {
    if (TREELOOP_PACKETS > 1) {
      size = treeloop_packet(&side, i, frame);
    }
    radioSend(frame, size);
  }
  do {
    takeCommand();
  } while (!treeloop_is_due(&side, micros() - beganUs));
  treeloop_actuate(&side, u);
  hasHadACommand = hasHadACommand || side.command_age >= 0;
  drive(u, hasHadACommand && !side.timed_out);
  while (micros() - beganUs < STEP_US) {
    takeCommand();
  }
  beganUs += STEP_US;
}
