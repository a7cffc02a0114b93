"""The plant's side as C for a microcontroller: the fixed `runtime`, and a scenario's constants."""
