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
  box.append(...requirements(run), ...signalTable(run));
  // A study's plots come before the figures that are not in the user's own units.
  if (run.overTime) signalsOverTime(run);
  const rest = run.overTime ? card(grid, "The cost and the link", "full") : box;
  rest.append(list(run.figures), ...run.cautions.map((text) => element("p", "caution", text)));
  if (run.otherCosts.length) rest.append(folded(list(run.otherCosts)));
}

const STANDING_TONES = { Met: "good", "Kept in this run": "good", Missed: "bad", "Cannot tell": "warn" };
const requirements = (run) =>
  run.requirements.map(([standing, text]) => element("p", "requirement", element("b", STANDING_TONES[standing], `${standing}: `), text));

function signalTable({ signalHeader, signalRows }) {
  if (!signalRows.length) return [];
  const head = element("thead", "", element("tr", "", ...signalHeader.map((name) => element("th", "", name))));
  const row = ([name, ...cells]) => element("tr", "", element("th", "", name), ...cells.map((cell) => element("td", "", cell.replaceAll("/", " / "))));
  return [element("div", "scroll signals", element("table", "", head, element("tbody", "", ...signalRows.map(row))))];
}

function signalsOverTime({ overTime: { runs, ofRuns, step, plots } }) {
  const band = { colour: "#0072b244", faint: true };
  const ofWhich = runs < ofRuns ? `the first ${runs.toLocaleString("en")} runs` : "the runs";
  for (const plot of plots) {
    const stairs = plot.isInput;
    const lines = [
      { ...band, label: `90% of ${ofWhich}` },
      band,
      { label: "worst run", colour: RED, stairs },
      { label: "perfect link", colour: GREEN, dash: true, stairs },
      { label: "median", colour: BLUE, stairs },
      ...(plot.wanted ? [{ label: "set point", colour: SOFT, dash: true, stairs: true }] : []),
    ];
    const data = [step, plot.high, plot.low, plot.worst, plot.perfect, plot.median, ...(plot.wanted ? [plot.wanted] : [])];
    const width = plots.length > 4 || plot.closeUp ? "half" : "full";
    const options = { ...overTime, width, height: stairs ? 170 : 260, limits: plot.limits, bands: [{ series: [1, 2], fill: "#0072b22a" }] };
    chart(grid, stairs ? `Input ${plot.label}` : plot.label, lines, { ...options, data });
    if (plot.closeUp) {
      const isNear = (_, i) => step[i] >= plot.closeUp[0] && step[i] <= plot.closeUp[1];
      chart(grid, `${plot.label}, after the step`, lines, { ...options, data: data.map((values) => values.filter(isNear)) });
    }
  }
}

function comparison(runs) {
  const row = (name, cells) => element("tr", "", element("th", "", name), ...cells);
  const ofSignals = (run) => run.signalRows.flatMap(([name, ...cells]) => cells.map((cell, i) => [`${name}: ${run.signalHeader[i + 1]}`, cell]));
  for (const run of runs) run.figures.unshift(...ofSignals(run));
  const valueOf = (run, wanted) => [...run.figures, ...run.otherCosts].find(([name]) => name === wanted)?.[1] ?? "–";
  const namesIn = (key) => [...new Set(runs.flatMap((run) => run[key].map(([name]) => name)))];
  const rowsOf = (names) => names.map((name) => row(name, runs.map((run) => element("td", "", valueOf(run, name)))));
  const shown = namesIn("figures");
  const body = element(
    "tbody",
    "",
    row("Scenario", runs.map((run) => element("td", "", `${run.name} · ${run.scheme}`))),
    row("Verdict", runs.map((run) => element("td", run.tone, run.verdict))),
    ...(runs.some((run) => run.requirements.length) ? [row("Requirements", runs.map((run) => element("td", "", ...requirements(run))))] : []),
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

function statesAndInputs({ paths, labels, inputLabels, outputs, limits }) {
  for (const [i, label] of outputs) {
    chart(grid, label, [{ label: "measured", colour: BLUE }], { ...overTime, limits: limits.output[i], data: [paths.step, paths.y[i]] });
  }
  paths.x.forEach((values, i) => {
    const lines = [{ label: "estimate", colour: AMBER }, { label: "true", colour: BLUE }];
    const data = [paths.step, paths.xhat[i], values];
    if (paths.setpoint) {
      lines.push({ label: "set point", colour: SOFT, dash: true, stairs: true });
      data.push(paths.setpoint[i]);
    }
    chart(grid, labels[i], lines, { ...overTime, limits: limits.state[i], data });
  });
  paths.u.forEach((values, i) => {
    chart(grid, `Input ${inputLabels[i]}`, [{ name: inputLabels[i], colour: GREEN }], { ...overTime, limits: limits.input[i], data: [paths.step, values] });
  });
}

document.title = `${single ? RUNS[0].name : "Comparison"} · treeloop`;
document.getElementById("name").textContent = single ? RUNS[0].name : `${RUNS.length} runs compared`;
document.getElementById("scheme").textContent = single ? RUNS[0].scheme : "";
(single ? overview : comparison)(RUNS);
const hasPaths = RUNS.some((run) => run.paths?.step.length);
const hasCode = RUNS.some((run) => !run.sendsFloats);
if (hasPaths && single) statesAndInputs(RUNS[0]);
else if (hasPaths) overlay("State norm ‖x‖", "norm", { fromZero: true });
runningPenalty();
if (hasCode) runningCost();
costDistribution();
if (hasCode) lagDistribution();
if (hasPaths && !hasCode) overlay("Age of the newest measurement, steps", "news_age", { fromZero: true, whole: true, atLeast: 2 }, { stairs: true });
if (hasPaths && hasCode) {
  overlay(`Decoding lag, ${lagUnit}`, "lag", { fromZero: true, whole: true, atLeast: 2 }, { stairs: true });
  overlay(`Encoder memory, ${lagUnit}`, "encoder_memory", { fromZero: true, whole: true });
}
RUNS.forEach(eventList);
const footer = card(grid, RUNS.some((run) => run.command) ? "To repeat, from the folder above the run's" : "Repeating", "full");
footer.id = "repeat";
for (const run of RUNS) {
  if (run.command) footer.append(element("code", "", run.command));
  if (run.command && run.worstSeed && single) {
    footer.append(element("p", "soft", "The worst run alone:"), element("code", "", run.command.replace(/--runs \d+$/, `--seed ${run.worstSeed}`)));
  }
  if (run.repeatNote) footer.append(element("p", "soft", single ? run.repeatNote : `${run.folder}: ${run.repeatNote}`));
}
glossary(grid, TERMS, {
  "Bits damaged": "The share of the coded bits that were erased or flipped.",
  "Decoded at once": "The share of the steps with no lag.",
  "Penalty (95%)": "In brackets stands a 95% confidence interval over the runs.",
  "Worst run": "The first to lose the plant, or the furthest beyond a requirement or nearest to one, or else the costliest. The perfect link has its noise.",
});
const bucket = Math.max(...RUNS.map((run) => run.paths?.bucketSteps || 1));
const thinned = bucket > 1 ? ` Curves show the least and greatest value of every ${bucket} steps, so no peak is hidden.` : "";
if (hasPaths) grid.append(element("p", "card full soft", `Point at a plot for its values. Drag across it to zoom; double-click to go back.${thinned}`));
