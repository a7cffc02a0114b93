// Builds the report from RUNS: one run in full, or several side by side.
"use strict";

const grid = document.getElementById("grid");
const single = RUNS.length === 1;
// Runs with different sampling times share only their steps.
const dt = RUNS.every((run) => run.dt === RUNS[0].dt) ? RUNS[0].dt : null;
const overTime = { width: "half", height: 200, zoom: true, dt, xLabel: dt ? "step, and time" : "step", events: () => (single ? RUNS[0].events : []) };
const labelOf = (run, own) => (single ? own : run.folder);

// uPlot wants one shared x column. Each curve is [x values, y values].
const aligned = (curves) => uPlot.join(curves);

// The other costs are there for those who ask.
const folded = (...content) => element("details", "", element("summary", "", "Other costs"), ...content);

function overview([run]) {
  const box = grid.appendChild(element("section", "card full", element("p", `verdict ${run.tone}`, run.verdict)));
  const pair = ([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value));
  const list = (figures) => element("dl", "figures", ...figures.map(pair));
  box.append(list(run.figures), ...run.cautions.map((text) => element("p", "caution", text)));
  if (run.otherCosts.length) box.append(folded(list(run.otherCosts)));
}

function comparison(runs) {
  const row = (name, cells) => element("tr", "", element("th", "", name), ...cells);
  const valueOf = (run, wanted) => [...run.figures, ...run.otherCosts].find(([name]) => name === wanted)?.[1] ?? "–";
  const namesIn = (key) => [...new Set(runs.flatMap((run) => run[key].map(([name]) => name)))];
  const rowsOf = (names) => names.map((name) => row(name, runs.map((run) => element("td", "", valueOf(run, name)))));
  const shown = namesIn("figures");
  const body = element(
    "tbody",
    "",
    row("Scenario", runs.map((run) => element("td", "", `${run.name} · ${run.scheme}`))),
    row("Verdict", runs.map((run) => element("td", run.tone, run.verdict))),
    ...rowsOf(shown),
  );
  const others = element("tbody", "", ...rowsOf(namesIn("otherCosts").filter((name) => !shown.includes(name))));
  const head = element("thead", "", row("", runs.map((run) => element("th", "", run.folder))));
  const cautions = runs.flatMap((run) => run.cautions.map((text) => element("p", "caution", `${run.folder}: ${text}`)));
  const fold = folded();
  others.hidden = true;
  fold.hidden = !others.children.length;
  fold.addEventListener("toggle", () => (others.hidden = !fold.open));
  grid.append(element("section", "card full", element("div", "scroll", element("table", "", head, body, others)), fold, ...cautions));
}

function overlay(title, name, options = {}, line = {}) {
  const runs = RUNS.filter((run) => run.paths);
  const lines = runs.map((run) => ({ label: labelOf(run, ""), colour: colourOf(RUNS.indexOf(run)), ...line }));
  chart(grid, title, lines, { ...overTime, ...options, data: aligned(runs.map((run) => [run.paths.step, run.paths[name]])) });
}

function runningPenalty() {
  const runs = RUNS.filter((run) => run.paths?.penalty.some((value) => value !== null));
  if (!runs.length) return;
  const lines = runs.flatMap((run) => [
    { label: labelOf(run, "penalty"), colour: colourOf(RUNS.indexOf(run)) },
    { label: single ? "floor" : "", name: "floor", colour: single ? SOFT : colourOf(RUNS.indexOf(run)), dash: true },
  ]);
  const curves = runs.flatMap(({ paths }) => [[paths.step, logOf(paths.penalty)], [paths.step, logOf(paths.floor)]]);
  const yRange = (_, low, high) => [Math.min(low, 0) - 0.01, Math.max(high * 1.05, 0.09)];
  chart(grid, single ? "Penalty so far" : "Penalty so far (dashed: floor)", lines, { ...overTime, logY: true, yRange, data: aligned(curves) });
}

const LISTED_EVENTS = 60;
function eventList(run) {
  if (!run.events.length) return;
  const kinds = single && run.paths ? [...new Set(run.events.map(({ kind }) => kind))] : [];
  const items = run.events.slice(0, LISTED_EVENTS).map(({ step, text }) => `${stepAndTime(step, run.dt)}: ${text}`);
  if (run.eventCount > items.length) items.push(`and ${run.eventCount - items.length} more`);
  if (run.eventCount > run.events.length) items.push(`only the first ${run.events.length} are marked`);
  const box = card(grid, single ? "Events" : `Events in ${run.folder}`, "full", kinds.map((kind) => [kind, MARK_COLOURS[kind]]));
  box.append(element("ul", "events", ...items.map((item) => element("li", "", item))));
}

function runningCost() {
  const runs = RUNS.filter((run) => run.paths?.cost.some((value) => value !== null));
  if (!runs.length) return;
  const lines = runs.flatMap((run) => [
    { label: labelOf(run, "this link"), colour: colourOf(RUNS.indexOf(run)) },
    { label: single ? "perfect link, LQG" : "", name: "perfect link, LQG", colour: single ? SOFT : colourOf(RUNS.indexOf(run)), dash: true },
  ]);
  const curves = runs.flatMap(({ paths }) => [[paths.step, logOf(paths.cost)], [paths.step, logOf(paths.perfect)]]);
  const title = single ? "Mean cost so far" : "Mean cost so far (dashed: LQG on a perfect link)";
  chart(grid, title, lines, { ...overTime, logY: true, data: aligned(curves) });
}

const lagUnit = RUNS.some((run) => run.every > 1) ? "packets" : "steps";

function lagDistribution() {
  const lines = [];
  const curves = [];
  RUNS.forEach((run, i) => {
    const lags = run.lagShares.map((_, lag) => lag);
    lines.push({ label: labelOf(run, "measured"), colour: colourOf(i), dots: true });
    curves.push([lags, logOf(run.lagShares)]);
    if (run.exponent) {
      const floor = Math.min(-3, ...logOf(run.lagShares).filter((value) => value !== null)) - 1;
      const reach = [...lags, lags.length].filter((lag) => lag >= run.delay);
      const bound = reach.map((lag) => -Math.log10(2) * run.exponent * (lag - run.delay));
      const label = single ? `theory: 2^(−${run.exponent.toFixed(2)} d)` : "";
      lines.push({ label, name: "theory", colour: single ? SOFT : colourOf(i), dash: true });
      curves.push([reach, bound.map((value, j) => (value >= floor || j < 2 ? value : null))]);
    }
  });
  const title = single ? "Share of steps at each lag" : "Share of steps at each lag (dashed: theory)";
  const xRange = (_, low, high) => [low - 0.3, high + 0.3];
  chart(grid, title, lines, { width: "half", height: 200, logY: true, xLabel: `lag d, ${lagUnit}`, xRange, data: aligned(curves) });
}

function costDistribution() {
  const runs = RUNS.filter((run) => run.costs?.cost.length);
  if (!runs.length) return;
  const lines = runs.map((run) => ({ label: labelOf(run, ""), colour: colourOf(RUNS.indexOf(run)) }));
  const data = aligned(runs.map(({ costs }) => [logOf(costs.cost), costs.share]));
  chart(grid, "Share of runs at or below a cost", lines, { ...overTime, logX: true, xLabel: "cost", dt: null, events: null, yRange: () => [0, 1], data });
}

function statesAndInputs({ paths, labels, inputLabels }) {
  paths.x.forEach((values, i) => {
    const lines = [{ label: "estimate", colour: AMBER }, { label: "true", colour: BLUE }];
    const data = [paths.step, paths.xhat[i], values];
    if (paths.setpoint) {
      lines.push({ label: "set point", colour: SOFT, dash: true, stairs: true });
      data.push(paths.setpoint[i]);
    }
    chart(grid, labels[i], lines, { ...overTime, data });
  });
  paths.u.forEach((values, i) => {
    chart(grid, `Input ${inputLabels[i]}`, [{ name: inputLabels[i], colour: GREEN }], { ...overTime, data: [paths.step, values] });
  });
}

document.title = `${single ? RUNS[0].name : "Comparison"} · treeloop`;
document.getElementById("name").textContent = single ? RUNS[0].name : `${RUNS.length} runs compared`;
document.getElementById("scheme").textContent = single ? RUNS[0].scheme : "";
(single ? overview : comparison)(RUNS);
const hasPaths = RUNS.some((run) => run.paths?.step.length);
RUNS.forEach(eventList);
runningPenalty();
runningCost();
costDistribution();
lagDistribution();
if (hasPaths) {
  if (single) statesAndInputs(RUNS[0]);
  else overlay("State norm ‖x‖", "norm", { fromZero: true });
  overlay(`Decoding lag, ${lagUnit}`, "lag", { fromZero: true, whole: true, atLeast: 2 }, { stairs: true });
  overlay(`Encoder memory, ${lagUnit}`, "encoder_memory", { fromZero: true, whole: true });
}
const footer = card(grid, RUNS.some((run) => run.command) ? "To repeat, from the folder above the run's" : "Repeating", "full");
footer.id = "repeat";
for (const run of RUNS) {
  if (run.command) footer.append(element("code", "", run.command));
  if (run.repeatNote) footer.append(element("p", "soft", single ? run.repeatNote : `${run.folder}: ${run.repeatNote}`));
}
glossary(grid, TERMS, {
  "Bits damaged": "The share of the coded bits that were erased or flipped.",
  "Decoded at once": "The share of the steps with no lag.",
  "(95%)": "In brackets stands a 95% confidence interval over the runs.",
});
const bucket = Math.max(...RUNS.map((run) => run.paths?.bucketSteps || 1));
const thinned = bucket > 1 ? ` Curves show the least and greatest value of every ${bucket} steps, so no peak is hidden.` : "";
if (hasPaths) grid.append(element("p", "card full soft", `Point at a plot for its values. Drag across it to zoom; double-click to go back.${thinned}`));
