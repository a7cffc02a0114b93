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
let shownSetpoint = "";

// No eye can follow such a loop step by step, and it needs the processor that drawing would take.
const isFast = () => !setup.deadlineMs || setup.deadlineMs < 20;
const BELOW_FLOOR = {
  chance: "Below the floor by chance",
  estimator: "Below the floor: the estimators differ",
  law: "Below the floor: worse news can help this law",
};

function buildControls() {
  byId("outage-steps").append(...setup.outages.map((steps) => new Option(`of ${steps} steps`, steps, false, steps === setup.outage)));
  byId("push-state").append(...setup.labels.map((label, i) => new Option(label, i, false, i + 1 === (setup.stickAngle || 1))));
  byId("norm-title").textContent = `‖${setup.letter}‖`;
  byId("setpoint-values").title = setup.labels.join(", ");
  byId("commands").hidden = byId("outage-link").hidden = !setup.commands;
}

function build() {
  const grid = byId("grid");
  document.title = `${setup.name} · treeloop`;
  byId("name").textContent = setup.name;
  byId("scheme").textContent = setup.scheme;
  buildControls();
  buildRival();
  byId("plant-key").textContent = setup.stickAngle ? "arrow: input" : `dot: true value · bar: ${setup.bounds}`;
  byId("p-title").textContent = setup.flips ? "Flip rate" : "Loss rate";
  Object.assign(byId("p"), setup.flips ? { max: 0.25, step: 0.005 } : {});

  const shared = { xRange: () => span, height: 144, dt: setup.dt, events: () => state.steps.events };
  if (setup.sendsFloats) {
    buildSignals(grid, shared);
    const counts = { ...shared, width: "half", fromZero: true, whole: true, atLeast: 4 };
    plots.age = chart(grid, "Age of the newest measurement, steps", [{ name: "age", colour: RED, fill: "#d55e0022", stairs: true }], counts);
    buildLatency(grid, { ...shared, width: "half" });
    for (const id of ["lag", "memory", "perfect"]) byId(id).parentElement.hidden = true;
    byId("acks").hidden = byId("norm").parentElement.hidden = true;
    const leads = setup.labels.slice(0, 3).map((label) => element("div", "lead", element("dt", "", label), element("dd", "signal", "–")));
    byId("figures").prepend(...leads);
  } else {
    buildCode(grid, shared);
    buildLatency(grid, shared);
    buildSignals(grid, shared);
  }
  glossary(grid, setup.terms, {
    ...RIVAL_TERM,
    "Bits by step": "A column for each step's coded bits. The damaged ones are coloured by whether their step was decoded at once, later, or not yet.",
    [setup.bounds]: "The band in which the controller believes the state to lie. A dashed line is the set point.",
  }, "observer, fall, regulation penalty");
}

function buildCode(grid, shared) {
  const kinds = ["received", setup.flips ? "flipped" : "erased", ...(setup.recovers ? ["recovered later"] : []), "undecoded"];
  const raster = card(grid, "Bits by step", "full", kinds.map((kind) => [kind, BIT_COLOURS[kind]]));
  raster.appendChild(element("canvas", "own")).id = "raster";
  const counts = { ...shared, fromZero: true, whole: true, atLeast: 4 };
  const unit = setup.every > 1 ? "packets" : "steps";
  plots.lag = chart(grid, `Decoding lag, ${unit}`, [{ name: "lag", colour: RED, fill: "#d55e0022", stairs: true }], counts);
  plots.memory = chart(grid, `Encoder memory, ${unit}`, [{ name: "memory", colour: BLUE }, { label: "ACK", colour: GREEN, dots: true }], counts);
}

function buildLatency(grid, options) {
  const timing = [{ name: "latency", colour: BLUE }, { label: "missed", colour: RED, dots: true }];
  const deadline = setup.deadlineMs ? ` (deadline ${short(setup.deadlineMs)})` : "";
  plots.latency = chart(grid, `Latency, ms${deadline}`, timing, { ...options, fromZero: true });
}

function buildSignals(grid, shared) {
  const width = (setup.states + 2) % 3 === 0 ? "" : "half";
  const band = { colour: "#e69f0055", faint: true };
  const target = { name: "set point", colour: SOFT, dash: true, stairs: true };
  const lines = [{ ...band, label: setup.bounds }, band, { label: "estimate", colour: AMBER }, { label: "true", colour: BLUE }, target];
  plots.states = setup.limits.state.map((limits, i) =>
    chart(grid, setup.labels[i], lines, { ...shared, width, limits, bands: [{ series: [1, 2], fill: "#e69f0022" }], yRange: (plot) => stateRange(plot.data, limits) }),
  );
  const inputs = setup.inputs.map((label, i) => ({ label, colour: colourOf(i + 2), stairs: true }));
  plots.inputs = chart(grid, "Input", inputs, { ...shared, width, limits: inputs.length === 1 ? setup.limits.input[0] : [] });
  const kinds = Object.entries(MARK_COLOURS).filter(([kind]) => kind !== "ACKs cut" || !setup.sendsFloats);
  card(grid, "Events", width, kinds).appendChild(element("ul", "events")).id = "events";
}

// The bounds can be far wider than the state, which must stay readable.
function stateRange([, upper, lower, estimate, truth, target], limits) {
  const [low, high] = rangeOf([...estimate, ...truth, ...target], limits);
  const [lowest, highest] = rangeOf([...upper, ...lower, ...truth]);
  const room = (high - low) / 2;
  return [Math.min(low, Math.max(lowest, low - room)), Math.max(high, Math.min(highest, high + room))];
}

function drawSteps(steps) {
  const { step, lag, encoder_memory: memory, latencyMs } = steps;
  const shown = byId("grid").clientWidth < 660 ? setup.window / 2 : setup.window;
  const end = Math.max(step.at(-1) || 0, shown - 1);
  span = [end - shown + 1, end];
  if (!setup.sendsFloats) drawRaster(byId("raster"), steps, span, setup);
  plots.age?.setData([step, steps.news_age]);
  plots.lag?.setData([step, lag]);
  plots.memory?.setData([step, memory, memory.map((value, i) => (value < memory[i - 1] ? value : null))]);
  plots.latency.setData([step, latencyMs, steps.missed.map((missed) => (missed ? 0 : null))]);
  plots.states.forEach((plot, i) => {
    const edge = (sign) => steps.xhat[i].map((value, j) => (value === null ? null : value + sign * steps.bound[i][j]));
    plot.setData([step, edge(1), edge(-1), steps.xhat[i], steps.x[i], steps.setpoint?.[i] ?? step.map(() => null)]);
  });
  plots.inputs.setData([step, ...steps.u]);
  if (!setup.stickAngle && step.length) drawStates(byId("plant"), steps, setup.labels);
  const events = steps.events.toSorted((a, b) => a.step - b.step).slice(-6);
  byId("events").replaceChildren(...events.map(({ step: at, text }) => element("li", "", `${stepAndTime(at, setup.dt)}: ${text}`)));
  if (setup.stickAngle && isFast()) animateCart(1);
  const newest = steps.x.map((values) => values.at(-1) ?? null);
  const figures = {
    penalty: state.penalty,
    floor: state.floor,
    regulation: state.regulation,
    norm: newest.includes(null) ? null : Math.hypot(...newest),
    lag: lag.at(-1),
    memory: memory.at(-1),
    latency: latencyMs.at(-1) ? Number(latencyMs.at(-1).toPrecision(2)) : null,
    missed: state.missed,
    cost: state.cost,
    perfect: state.perfect,
  };
  for (const [id, value] of Object.entries(figures)) byId(id).textContent = short(value);
  byId("figures").querySelectorAll(".signal").forEach((shown, i) => (shown.textContent = short(newest[i] && Number(newest[i].toPrecision(Math.abs(newest[i]) < 0.1 ? 2 : 4)))));
  byId("regulation").parentElement.hidden = state.regulation === null;
  // One line, with the reason as its tip, so that the page does not jump as the two figures cross.
  byId("below-floor").hidden = !state.belowFloor;
  byId("below-floor").textContent = BELOW_FLOOR[state.belowFloor?.cause] ?? "";
  byId("below-floor").title = state.belowFloor?.reason ?? "";
  byId("sent").parentElement.hidden = (state.sent ?? 1) === 1;
  byId("sent").textContent = `${Math.round(100 * state.sent)}%`;
  if (state.lost) byId("penalty").textContent = "∞";
  byId("step").textContent = step.length ? String(step.at(-1)) : "–";
  byId("plant-standing").textContent = state.lost ? "Lost" : `Penalty ${short(state.penalty)}`;
  byId("plant-standing").classList.toggle("bad", state.lost);
  if (!byId("rival-card").hidden) drawRival(state.rival);
}

// The verdict of a lost run outlasts that run, until the viewer dismisses it.
function drawLastLoss() {
  const loss = state.lastLoss;
  const isInTheNotice = state.lost && state.verdict === loss?.verdict;
  byId("last-loss").hidden = !loss || isInTheNotice || sessionStorage.getItem("dismissed") === loss.run;
  if (!loss) return;
  const which = loss.count > 1 ? `${loss.count} runs have lost the plant. The last of them` : "An earlier run lost the plant";
  byId("last-loss-text").textContent = [`${which}: ${loss.verdict}`, loss.doubt, loss.report && `Its report is in ${loss.report}`].filter(Boolean).join(". ");
}

function drawControls() {
  const health = Object.entries(state.nodes).map(([role, how]) => element("li", how, how === "running" ? role : `${role}: ${how}`));
  byId("nodes").replaceChildren(...health);
  if (performance.now() - touchedSliderAt > 1500) {
    showRate("p", state.p);
    showRate("command_loss", state.commandLoss);
  }
  if (shownSetpoint !== state.setpoint.join(", ")) byId("setpoint-values").value = shownSetpoint = state.setpoint.join(", ");
  byId("scheme").textContent = state.scheme;
  const live = !state.over && (state.state === "running" || state.state === "paused");
  enableControls(live);
  byId("restart").disabled = state.over;
  byId("p").disabled ||= !setup.adjustable;
  byId("command_loss").disabled ||= !setup.commands?.adjustable;
  for (const id of ["push", "push-state", "push-size", "load", "load-values"]) byId(id).disabled ||= !setup.pushable;
  for (const id of ["setpoint", "setpoint-values"]) byId(id).disabled ||= setup.followsReference;
  byId("saved").hidden = !(state.verdict && state.report);
  byId("saved").textContent = `The report is in ${state.report}`;
  toggle("acks", !state.acks, "Restore ACKs", "Cut ACKs");
  toggle("pause", state.state === "paused", "Resume", "Pause");
  const waiting = state.state === "waiting" ? "Waiting for the nodes…" : state.over ? "The monitor has stopped." : "";
  const warnings = [...state.doubts, state.runaway, state.host].filter(Boolean).join(". ");
  notify(performance.now() < refusal.until ? refusal.text : state.verdict || warnings || waiting);
}

function enableControls(enabled) {
  for (const control of byId("controls").querySelectorAll("button, input, select")) control.disabled = !enabled;
}

// A verdict stays. Without one, nothing is known of how the run went on.
function drawSilence() {
  enableControls(false);
  for (const node of byId("nodes").children) Object.assign(node, { className: "done", textContent: node.textContent.split(":")[0] });
  refusal.until = 0;
  const where = state?.report ? ` If so, its report is in ${state.report}` : "";
  notify(state?.verdict || `The monitor does not answer: the run may have ended.${where}`);
}

function toggle(id, pressed, whenPressed, otherwise) {
  byId(id).setAttribute("aria-pressed", pressed);
  byId(id).textContent = pressed ? whenPressed : otherwise;
}

function showRate(id, p) {
  byId(id).value = p;
  byId(`${id}-value`).textContent = `${short(Number((100 * p).toFixed(1)))}%`;
}

function notify(text) {
  const tone = text === state?.verdict ? state.tone : text === refusal.text ? "bad" : "";
  Object.assign(byId("notice"), { hidden: !text, textContent: text, className: `card ${tone}` });
}

function refuse(text) {
  refusal = { text, until: performance.now() + 8000 };
  notify(text);
}

function sendState(action, values) {
  if (values.every(Number.isFinite)) send(action, values);
  else refuse(`${action}: write numbers, with a point for decimals`);
}

async function send(action, value = 0) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" } };
  const answer = await fetch("api/change", { ...options, body: JSON.stringify({ action, value }) }).catch(() => null);
  if (answer?.ok) refusal.until = 0;
  else refuse(answer ? await answer.text() : "The monitor does not answer.");
}

// Steps come in batches, so the cart plays them back a little behind the newest.
let playhead = 0;
function animateCart(catchUp) {
  const steps = state?.steps;
  if (!steps?.step.length || document.hidden) return;
  const [first, last] = [steps.step[0], steps.step.at(-1)];
  const next = playhead < first || playhead > last ? last : playhead + (last - playhead) * catchUp;
  playhead = last - next < 0.01 ? last : next;
  // Both arrows have one scale.
  const strongest = Math.max(1e-12, ...steps.u[0].map(Math.abs));
  drawCart(byId("plant"), poseAt(playhead, state, strongest));
  if (state.rival?.steps?.step.length) drawCart(byId("rival"), poseAt(playhead, state.rival, strongest));
}

function poseAt(time, { steps, fallen }, strongest) {
  const i = Math.max(0, steps.step.findLastIndex((step) => step <= time));
  // The step that passes the limit has no row, nor has any until a rival starts again.
  const goesOn = steps.step[i + 1] === steps.step[i] + 1;
  const isLast = i === steps.step.length - 1;
  const at = (values) => values[i] + (goesOn ? Math.max(0, time - steps.step[i]) * (values[i + 1] - values[i]) : 0);
  const push = Math.max(-1, Math.min(1, at(steps.u[0]) / strongest));
  return { fallen: isLast && fallen, angle: at(steps.angle), position: at(steps.position), push };
}

async function poll() {
  const fetched = async (path) => (await fetch(path)).json();
  // A hidden page asks too, or it would miss the verdict.
  const news = await fetched(`api/state${document.hidden ? "" : rivalQuery()}`).catch(() => null);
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
    drawLastLoss();
    if (!document.hidden || state.verdict) drawSteps(state.steps);
  } else {
    drawSilence();
  }
  // The next request waits for this one, so a slow browser only asks less often.
  setTimeout(poll, news && current && !isFast() && !document.hidden ? POLL_MS : SPARING_POLL_MS);
}

for (const id of ["p", "command_loss"]) {
  byId(id).addEventListener("input", (event) => {
    touchedSliderAt = performance.now();
    showRate(id, Number(event.target.value));
  });
  byId(id).addEventListener("change", (event) => send(id, Number(event.target.value)));
}
byId("outage").addEventListener("click", () => send(byId("outage-link").value, Number(byId("outage-steps").value)));
byId("push").addEventListener("click", () => {
  const size = byId("push-size").value.trim() ? Number(byId("push-size").value) : NaN;
  sendState("push", setup.labels.map((_, i) => (i === byId("push-state").selectedIndex ? size : 0)));
});
for (const id of ["setpoint", "load"]) {
  byId(id).addEventListener("click", () => sendState(id, (byId(`${id}-values`).value.match(/[^\s,;[\]]+/g) ?? []).map(Number)));
}
byId("acks").addEventListener("click", () => send("acks", state.acks ? 0 : 1));
byId("pause").addEventListener("click", () => send(state.state === "paused" ? "resume" : "pause"));
byId("restart").addEventListener("click", () => send("restart"));
byId("dismiss").addEventListener("click", () => {
  sessionStorage.setItem("dismissed", state.lastLoss.run);
  drawLastLoss();
});
poll();
