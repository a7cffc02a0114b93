// The two pictures that are not charts: the plant, and the raster of bits.
"use strict";

const BIT_COLOURS = {
  received: "#e8eef5",
  erased: "#8fa3ba",
  "recovered later": AMBER,
  undecoded: RED,
  flipped: "#5b3a9b",
};

const PLANT_HEIGHT = 176;
const STICK = 120;

function surface(canvas, height) {
  const ratio = window.devicePixelRatio;
  const width = canvas.clientWidth;
  if (canvas.width !== Math.round(width * ratio)) {
    canvas.width = Math.round(width * ratio);
    canvas.height = Math.round(height * ratio);
    canvas.style.height = `${height}px`;
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "11px system-ui, sans-serif";
  pen.textAlign = "left";
  return { pen, width, height };
}

function stroke(pen, colour, width, ...points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  pen.stroke();
}

function disc(pen, colour, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = colour;
  pen.fill();
}

// The view follows the cart, so it is the ground that moves.
function drawCart(canvas, { angle, position, push, fallen }) {
  const { pen, width, height } = surface(canvas, PLANT_HEIGHT);
  const [middle, ground, spacing] = [width / 2, height - 12, 28];
  stroke(pen, "#b9c3d0", 1.5, [0, ground], [width, ground]);
  for (let x = ((-position * 60) % spacing) - spacing; x < width + spacing; x += spacing) {
    stroke(pen, "#cfd7e1", 1, [x, ground + 2], [x - 7, ground + 10]);
  }
  const pivot = [middle, ground - 32];
  const lying = Math.PI / 2 + Math.asin(25 / STICK);
  const lean = fallen ? Math.sign(angle) * lying : Math.max(-lying, Math.min(lying, angle));
  const tip = [middle + STICK * Math.sin(lean), pivot[1] - STICK * Math.cos(lean)];
  stroke(pen, "#dfe4eb", 1, pivot, [middle, 6]);
  if (Math.abs(push) > 0.03 && !fallen) {
    const [side, y] = [Math.sign(push), ground - 21];
    const head = middle + side * (50 + 50 * Math.abs(push));
    stroke(pen, GREEN, 2.5, [middle + side * 44, y], [head, y]);
    stroke(pen, GREEN, 2.5, [head - side * 6, y - 5], [head, y], [head - side * 6, y + 5]);
  }
  pen.fillStyle = BLUE;
  pen.beginPath();
  pen.roundRect(middle - 38, ground - 32, 76, 22, 5);
  pen.fill();
  for (const side of [-22, 22]) disc(pen, "#1c2430", middle + side, ground - 8, 7);
  stroke(pen, AMBER, 5, pivot, tip);
  disc(pen, RED, ...tip, 7);
  disc(pen, "#1c2430", ...pivot, 3.5);
  pen.fillStyle = SOFT;
  pen.fillText(fallen ? "fallen" : `${short(Number(((angle * 180) / Math.PI).toFixed(1)))}°`, 2, 14);
}

// For other plants: each state as a dot, on the bar that the controller believes it to lie in.
function drawStates(canvas, steps, labels) {
  const { pen, width, height } = surface(canvas, PLANT_HEIGHT);
  const last = steps.step.length - 1;
  const left = 22 + Math.min(width / 3, Math.max(...steps.x.map((_, i) => pen.measureText(labels[i]).width)));
  steps.x.forEach((values, i) => {
    const row = height / steps.x.length;
    const y = (i + 0.5) * row - Math.min(6, row / 4);
    const [estimate, bound] = [steps.xhat[i][last], steps.bound[i][last]];
    const [low, high] = rangeOf([...values, ...steps.xhat[i], ...(steps.setpoint?.[i] ?? [])]);
    const place = (value) => left + (width - left - 22) * Math.max(0, Math.min(1, (value - low) / (high - low)));
    stroke(pen, "#dfe4eb", 2, [left, y], [place(high), y]);
    Object.assign(pen, { fillStyle: SOFT, textAlign: "center" });
    for (const tick of evenTicks(low, high)) {
      stroke(pen, "#b9c3d0", 1, [place(tick), y - 5], [place(tick), y + 5]);
      pen.fillText(short(tick), place(tick), y + Math.min(19, 0.6 * row));
    }
    pen.textAlign = "left";
    if (estimate !== null) stroke(pen, "#e69f0066", 11, [place(estimate - bound), y], [place(estimate + bound), y]);
    if (values[last] !== null) disc(pen, BLUE, place(values[last]), y, 5);
    pen.fillStyle = SOFT;
    pen.fillText(labels[i], 2, y + 4, left - 22);
  });
}

function drawRaster(canvas, steps, [first, end], { recovers, every }) {
  const { pen, width, height } = surface(canvas, 104);
  const [left, right] = [48, 20];
  const cell = (width - left - right) / (end - first + 1);
  const last = steps.step.length - 1;
  const decodedBefore = (Math.floor(steps.step[last] / every) + 1 - (steps.lag[last] || 0)) * every;
  const snap = (value) => Math.round(value * window.devicePixelRatio) / window.devicePixelRatio;
  steps.bits.forEach((bits, i) => {
    if (!bits || steps.step[i] < first) return;
    const isOpen = recovers ? steps.step[i] >= decodedBefore : steps.lag[i] > 0;
    const fate = isOpen ? "undecoded" : steps.lag[i] > 0 ? "recovered later" : "erased";
    const x = snap(left + (steps.step[i] - first) * cell);
    const across = snap(left + (steps.step[i] - first + 1) * cell) - x;
    pen.fillStyle = BIT_COLOURS.received;
    pen.fillRect(x, 0, across, height);
    for (let bit = 0; bit < bits.length; bit++) {
      if (bits[bit] === "0") continue;
      pen.fillStyle = BIT_COLOURS[bits[bit] === "2" && fate === "erased" ? "flipped" : fate];
      const y = snap((bit * height) / bits.length);
      pen.fillRect(x, y, across, snap(((bit + 1) * height) / bits.length) - y);
    }
  });
  pen.fillStyle = SOFT;
  pen.fillText("source", 2, 11);
  pen.fillText("parity", 2, height - 3);
}
