// Polls the monitor for the newest steps, draws them, and sends the user's changes.
"use strict";

const POLL_MS = 200;
const SPARING_POLL_MS = 1000;
const FRAME_MS = 40;
const byId = (id) => document.getElementById(id);
const plots = {};
let setup = null;
let state = null;
let span = [0, 1];
let refusal = { text: "", until: 0 };
let touchedSliderAt = -Infinity;

// No eye can follow such a loop step by step, and it needs the processor that drawing would take.
const isFast = () => !setup.deadlineMs || setup.deadlineMs < 20;

function build() {
  const grid = byId("grid");
  document.title = `${setup.name} · treeloop`;
  byId("name").textContent = setup.name;
  byId("scheme").textContent = setup.scheme;
  byId("plant-key").textContent = setup.stickAngle ? "arrow: input" : `dot: state · bar: ${setup.bounds}`;
  byId("p-title").textContent = setup.flips ? "Flip rate" : "Loss rate";
  Object.assign(byId("p"), setup.flips ? { max: 0.25, step: 0.005 } : {});

  const kinds = ["received", setup.flips ? "flipped" : "erased", "recovered later", "undecoded"];
  const raster = card(grid, "Bits by step", "full", kinds.map((kind) => [kind, BIT_COLOURS[kind]]));
  raster.appendChild(element("canvas", "own")).id = "raster";

  const shared = { xRange: () => span, height: 132 };
  const counts = { ...shared, fromZero: true, whole: true, atLeast: 4 };
  plots.lag = chart(grid, "Decoding lag, steps", [{ colour: RED, fill: "#d55e0022", stairs: true }], counts);
  plots.memory = chart(grid, "Encoder memory, steps", [{ colour: BLUE }, { label: "ACK", colour: GREEN, dots: true }], counts);
  const timing = [{ colour: BLUE }, { label: "missed", colour: RED, dots: true }];
  const deadline = setup.deadlineMs ? ` (deadline ${short(setup.deadlineMs)})` : "";
  plots.latency = chart(grid, `Latency, ms${deadline}`, timing, { ...shared, fromZero: true });

  const width = (setup.states + 1) % 3 === 0 ? "" : "half";
  const band = { colour: "#e69f0055", faint: true };
  plots.states = Array.from({ length: setup.states }, (_, i) =>
    chart(
      grid,
      `State x${i + 1}`,
      [{ ...band, label: setup.bounds }, band, { label: "estimate", colour: AMBER }, { label: "true", colour: BLUE }],
      // The bounds can be far wider than the state, which must stay readable.
      { ...shared, width, bands: [{ series: [1, 2], fill: "#e69f0022" }], yRange: (plot) => stateRange(plot.data) },
    ),
  );
  const inputs = Array.from({ length: setup.inputs }, (_, i) => ({ label: `u${i + 1}`, colour: colourOf(i + 2), stairs: true }));
  plots.inputs = chart(grid, "Input", inputs, { ...shared, width: width && setup.states % 2 === 0 ? "full" : width });
}

function stateRange([, high, low, estimate, truth]) {
  const largest = (...lists) => Math.max(0, ...lists.flat().map(Math.abs));
  const inner = largest(estimate, truth);
  const reach = 1.08 * Math.min(largest(high, low, [inner]), 2 * inner) || 1;
  return [-reach, reach];
}

function drawSteps(steps) {
  const { step, lag, encoder_memory: memory, latencyMs } = steps;
  const shown = byId("grid").clientWidth < 660 ? setup.window / 2 : setup.window;
  const end = Math.max(step.at(-1) || 0, shown - 1);
  span = [end - shown + 1, end];
  drawRaster(byId("raster"), steps, span);
  plots.lag.setData([step, lag]);
  plots.memory.setData([step, memory, memory.map((value, i) => (value < memory[i - 1] ? value : null))]);
  plots.latency.setData([step, latencyMs, steps.missed.map((missed) => (missed ? 0 : null))]);
  plots.states.forEach((plot, i) => {
    const edge = (sign) => steps.xhat[i].map((value, j) => (value === null ? null : value + sign * steps.bound[i][j]));
    plot.setData([step, edge(1), edge(-1), steps.xhat[i], steps.x[i]]);
  });
  plots.inputs.setData([step, ...steps.u]);
  if (!setup.stickAngle && step.length) drawStates(byId("plant"), steps);
  if (setup.stickAngle && isFast()) animateCart(1);
  const newest = steps.x.map((values) => values.at(-1) ?? null);
  const figures = {
    norm: newest.includes(null) ? null : Math.hypot(...newest),
    lag: lag.at(-1),
    memory: memory.at(-1),
    latency: latencyMs.at(-1) ? Number(latencyMs.at(-1).toPrecision(2)) : null,
    missed: state.missed,
    cost: state.cost,
    perfect: state.perfect,
  };
  for (const [id, value] of Object.entries(figures)) byId(id).textContent = short(value);
  byId("step").textContent = step.length ? String(step.at(-1)) : "–";
}

function drawControls() {
  const health = Object.entries(state.nodes).map(([role, how]) => element("li", how, how === "running" ? role : `${role}: ${how}`));
  byId("nodes").replaceChildren(...health);
  if (performance.now() - touchedSliderAt > 1500) {
    byId("p").value = state.p;
    showRate(state.p);
  }
  const live = state.state === "running" || state.state === "paused";
  for (const id of ["outage", "acks", "pause"]) byId(id).disabled = !live;
  byId("p").disabled = !live || !setup.adjustable;
  toggle("acks", !state.acks, "Restore ACKs", "Cut ACKs");
  toggle("pause", state.state === "paused", "Resume", "Pause");
  const waiting = state.state === "waiting" ? "Waiting for the nodes…" : "";
  notify(performance.now() < refusal.until ? refusal.text : state.verdict || state.host || waiting);
}

function toggle(id, pressed, whenPressed, otherwise) {
  byId(id).setAttribute("aria-pressed", pressed);
  byId(id).textContent = pressed ? whenPressed : otherwise;
}

function showRate(p) {
  byId("p-value").textContent = `${short(Number((100 * p).toFixed(1)))}%`;
}

function notify(text) {
  byId("notice").hidden = !text;
  byId("notice").textContent = text;
}

async function send(action, value = 0) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" } };
  const answer = await fetch("api/change", { ...options, body: JSON.stringify({ action, value }) }).catch(() => null);
  if (!answer?.ok) refusal = { text: answer ? await answer.text() : "The monitor does not answer.", until: performance.now() + 4000 };
}

// Steps come in batches, so the cart plays them back a little behind the newest.
let playhead = 0;
function animateCart(catchUp) {
  const steps = state?.steps;
  if (!steps?.step.length || document.hidden) return;
  const [first, last] = [steps.step[0], steps.step.at(-1)];
  const next = playhead < first || playhead > last ? last : playhead + (last - playhead) * catchUp;
  playhead = last - next < 0.01 ? last : next;
  const i = Math.max(0, steps.step.findLastIndex((step) => step <= playhead));
  const share = Math.min(1, playhead - steps.step[i]);
  const at = (values) => values[i] + share * ((values[i + 1] ?? values[i]) - values[i]);
  const strongest = Math.max(1e-12, ...steps.u[0].map(Math.abs));
  drawCart(byId("plant"), { angle: at(steps.angle), position: at(steps.position), push: at(steps.u[0]) / strongest });
}

async function poll() {
  const fetched = async (path) => (await fetch(path)).json();
  const news = document.hidden ? state : await fetched("api/state").catch(() => null);
  const newRun = news && news.run !== state?.run;
  const current = newRun ? await fetched("api/setup").catch(() => null) : setup;
  if (news && current) {
    if (setup && JSON.stringify(current) !== JSON.stringify(setup)) return location.reload();
    const first = !setup;
    [setup, state] = [current, news];
    if (first) {
      build();
      if (setup.stickAngle && !isFast()) setInterval(animateCart, FRAME_MS, 0.12);
    }
    drawControls();
    drawSteps(state.steps);
  } else {
    notify("The monitor does not answer: the run may have ended. Its folder has a report.");
    for (const node of byId("nodes").children) node.className = "done";
  }
  // The next request waits for this one, so a slow browser only asks less often.
  setTimeout(poll, news && current && !isFast() ? POLL_MS : SPARING_POLL_MS);
}

byId("p").addEventListener("input", (event) => {
  touchedSliderAt = performance.now();
  showRate(Number(event.target.value));
});
byId("p").addEventListener("change", (event) => send("p", Number(event.target.value)));
byId("outage").addEventListener("click", () => send("outage", Number(byId("outage-steps").value)));
byId("acks").addEventListener("click", () => send("acks", state.acks ? 0 : 1));
byId("pause").addEventListener("click", () => send(state.state === "paused" ? "resume" : "pause"));
byId("restart").addEventListener("click", () => send("restart"));
poll();
