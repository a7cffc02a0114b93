"""A link with every kind of fault."""

from treeloop.common.protocol.frames import STEP_WRAP


class Mischief:
    """A link that also damages, and now and then plays back something from long ago."""

    def __init__(self, rng):
        self.rng, self.now, self.down_until = rng, 0, 0
        self.in_flight, self.past = [], []  # the second has a list for each step

    def step(self, message):
        rng, is_list = self.rng, isinstance(message, list)
        sent = list(filter(None, message if is_list else getattr(message, "packets", [message])))
        self.now += 1
        self.past.append(sent)
        self.down_until = self.now + rng.randrange(8) if rng.random() < 0.004 else self.down_until
        for data in sent:
            for _ in range(
                rng.choices([0, 1, 2], [8, 85, 7])[0] if self.now > self.down_until else 0
            ):
                delay = rng.choices([0, 1, 3, 100], [90, 5, 4, 1])[0]
                self.in_flight.append(
                    (self.now + delay, self.damaged(data) if rng.random() < 0.05 else data)
                )
        if rng.random() < 0.1:
            wrapped = self.past[-STEP_WRAP - 1 :][0]  # its counter reads like this step's
            old = rng.choice([wrapped, rng.choice(self.past), self.past[0]])
            self.in_flight += [(self.now, data) for data in old]
        arrived = [data for due, data in self.in_flight if due <= self.now]
        self.in_flight = [each for each in self.in_flight if each[0] > self.now]
        rng.shuffle(arrived)
        return [arrived] if is_list else arrived

    def damaged(self, data):
        place, rng = self.rng.randrange(len(data)), self.rng
        flipped = data[:place] + bytes([data[place] ^ 1 << rng.randrange(8)]) + data[place + 1 :]
        return rng.choice(
            [flipped, data[:place], data + rng.randbytes(3), rng.randbytes(len(data))]
        )
