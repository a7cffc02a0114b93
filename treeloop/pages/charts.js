// Cards with a uPlot chart in them, for the dashboard and the report.
"use strict";

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7f7f7f", "#5b3a9b"];
const [BLUE, AMBER, GREEN, RED] = COLOURS;
const SOFT = "#5b6676";
const [REQUIRED, LIMIT] = ["#c2185b", "#1c2430"];
const colourOf = (index) => COLOURS[index % COLOURS.length];

// Every string becomes a text node, so users' text is never read as HTML.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function short(value) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= 1e6 || size < 1e-3) return Number(value.toPrecision(2)).toExponential().replace("e+", "e");
  return size >= 1e4 ? `${Number((value / 1000).toPrecision(4))}k` : String(Number(value.toPrecision(4)));
}

function card(parent, title, width, keys = []) {
  const heading = element("div", "title", element("h2", "", title));
  for (const [label, colour] of keys) {
    const swatch = element("i");
    swatch.style.background = colour;
    heading.append(element("span", "key", swatch, label));
  }
  return parent.appendChild(element("section", `card ${width}`, heading));
}

const WHOLE_STEPS = Array.from({ length: 15 }, (_, i) => [1, 2, 5].map((m) => m * 10 ** i)).flat();

function axis(options) {
  return {
    stroke: SOFT,
    font: "11px system-ui, sans-serif",
    labelFont: "11px system-ui, sans-serif",
    labelSize: 14,
    grid: { stroke: "#edf0f4", width: 1 },
    ticks: { show: false },
    gap: 4,
    values: (_, ticks) => ticks.map((tick) => (tick === null ? "" : short(tick))),
    ...options,
  };
}

// Two to five round numbers between these two.
function evenTicks(low, high) {
  if (!(high > low)) return [low];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 5));
  const gap = decade * [1, 2, 5, 10].find((lead) => lead * decade >= (high - low) / 5);
  const first = Math.ceil(low / gap);
  return Array.from({ length: Math.floor(high / gap) - first + 1 }, (_, i) => (first + i) * gap);
}

// A logarithmic scale is drawn as a linear one of logarithms, which copes with any range.
const logOf = (values) => values.map((value) => (value > 0 ? Math.log10(value) : null));
const LOG_AXIS = {
  splits(_, axis, low, high) {
    const range = high - low;
    if (range < 0.8) return evenTicks(10 ** low, 10 ** high).map(Math.log10);
    const leads = range > 3 ? [1] : range > 1.5 ? [1, 3] : [1, 2, 5];
    const ticks = [];
    for (let power = Math.floor(low); power <= high; power += Math.ceil(range / 6) || 1) {
      ticks.push(...leads.map((lead) => power + Math.log10(lead)));
    }
    return ticks.filter((tick) => tick >= low && tick <= high);
  },
  values: (_, ticks) => ticks.map((tick) => short(10 ** tick)),
};
const STEP_AXIS = { incrs: WHOLE_STEPS, values: (_, ticks) => ticks.map((tick) => tick.toLocaleString("en")) };
const secondsAt = (step, dt) => `${Number((step * dt).toPrecision(10)).toLocaleString("en", { maximumFractionDigits: 9 })} s`;
const stepAndTime = (step, dt) => `step ${step.toLocaleString("en")}${dt ? ` (${secondsAt(step, dt)})` : ""}`;
// Each tick has its step, and below that the plant's time.
const timeAxis = (dt) => ({ size: 34, values: (_, ticks) => ticks.map((tick) => `${tick.toLocaleString("en")}\n${secondsAt(tick, dt)}`) });

const MARK_COLOURS = {
  outage: RED,
  "command outage": "#5b3a9b",
  "ACKs cut": "#56b4e9",
  push: GREEN,
  change: "#7f7f7f",
  failure: "#cc79a7",
  runaway: "#1c2430",
};

// An event that lasts is a band, and any other a line.
function drawMarks(plot, events) {
  const { ctx: pen, bbox: box } = plot;
  const place = (step) => plot.valToPos(step, "x", true);
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height);
  pen.clip();
  for (const { step, steps, kind } of events) {
    pen.fillStyle = MARK_COLOURS[kind] + (steps ? "30" : "b0");
    pen.fillRect(place(step), box.top, Math.max(1.5 * devicePixelRatio, place(step + steps) - place(step)), box.height);
  }
  pen.restore();
}

// A limit is a line over the steps in which it counts.
function drawLimits(plot, limits) {
  const { ctx: pen, bbox: box } = plot;
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height);
  pen.clip();
  for (const { value, from, until, required } of limits) {
    const left = Math.max(box.left, plot.valToPos(from, "x", true));
    const right = Math.min(box.left + box.width, plot.valToPos(until, "x", true));
    pen.fillStyle = required ? REQUIRED : LIMIT;
    pen.fillRect(left, plot.valToPos(value, "y", true) - 0.75 * devicePixelRatio, Math.max(0, right - left), 1.5 * devicePixelRatio);
  }
  pen.restore();
}

// The range of an axis with room for these values, and for the limits that are required.
function rangeOf(values, limits = []) {
  const shown = [...values, ...limits.filter(({ required }) => required).map(({ value }) => value)].filter(Number.isFinite);
  if (!shown.length) return [-1, 1];
  const [low, high] = [Math.min(...shown), Math.max(...shown)];
  const room = 0.06 * (high - low || Math.abs(high) || 1);
  return [low - room, high + room];
}

// A chart of several runs has holes where only another run has a point.
function valueNear(values, index) {
  while (index > 0 && values[index] === undefined) index--;
  return values[index];
}

function showValues(plot, tip, lines, options) {
  const { idx: index, left } = plot.cursor;
  tip.hidden = index === null || index === undefined || left < 0;
  if (tip.hidden) return;
  const plain = (value, log) => short(log && typeof value === "number" ? 10 ** value : value);
  const x = plot.data[0][index];
  if (x === undefined) return;
  const rows = [options.dt ? stepAndTime(x, options.dt) : `${options.xLabel} ${options.logX ? plain(x, true) : x.toLocaleString("en")}`];
  lines.forEach((line, i) => {
    const value = valueNear(plot.data[i + 1], index);
    if (!line.faint && typeof value === "number") rows.push(`${line.name || line.label || "value"}: ${plain(value, options.logY)}`);
  });
  const reach = Math.max(0.5, plot.posToVal(4, "x") - plot.posToVal(0, "x"));
  const near = (options.events?.() ?? []).filter(({ step, steps }) => x >= step - reach && x < step + steps + reach);
  tip.replaceChildren(...[...rows, ...near.slice(0, 4).map(({ text }) => text)].map((row) => element("div", "", row)));
  const onTheLeft = left > plot.over.clientWidth / 2;
  Object.assign(tip.style, onTheLeft ? { left: "", right: `${plot.over.clientWidth - left + 10}px` } : { left: `${left + 10}px`, right: "" });
}

// Explains the terms that the page shows. `groups` are the manual's, and only this page has `more`.
// `later` has the words that it may yet come to show.
function glossary(parent, groups, more, later = "") {
  const words = (text) => ` ${text.toLowerCase().split(/[^\p{L}\p{N}‖]+/u).join(" ").trim()} `;
  const folded = [...parent.querySelectorAll("details div:not([hidden]) > dt")].map((term) => term.textContent);
  const shown = words([document.body.innerText, ...folded, later].join(" "));
  const isShown = ([names]) => names.split(", ").some((name) => shown.includes(words(name)) || shown.includes(words(`${name}s`)));
  const terms = [more, ...Object.values(groups)].flatMap(Object.entries).filter(isShown);
  const entries = terms.map(([name, meaning]) => element("div", "", element("dt", "", name), element("dd", "", meaning)));
  card(parent, "What the terms mean", "full").append(element("dl", "terms", ...entries));
}

// Each line is {label, name, colour, dash, fill, stairs, dots, faint}. Only a label gets a key.
// With `options.dt`, the chart is over steps of so many seconds, and can have `options.limits`.
function chart(parent, title, lines, options = {}) {
  const keys = lines.filter((line) => line.label).map((line) => [line.label, line.colour]);
  const limits = options.limits ?? [];
  if (limits.some(({ required }) => required)) keys.push(["required", REQUIRED]);
  if (limits.some(({ required }) => !required)) keys.push(["limit", LIMIT]);
  const withLimits = limits.length && ((_, low, high) => rangeOf([low, high], limits));
  const yRange = options.yRange || withLimits;
  const holder = card(parent, title, options.width || "", keys).appendChild(element("div", "plot"));
  const height = options.height || 150;
  const fromZero = (_, low, high) => [0, Math.max(options.atLeast || 0, (high || 0) * 1.1) || 1];
  const tip = element("div", "tip");
  tip.hidden = true;
  const plot = new uPlot(
    {
      width: holder.clientWidth,
      height,
      padding: [8, 20, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, ...(!options.zoom && { drag: { x: false } }) },
      hooks: {
        drawAxes: [(drawn) => drawMarks(drawn, options.events?.() ?? [])],
        draw: [(drawn) => drawLimits(drawn, limits)],
        setCursor: [(hovered) => showValues(hovered, tip, lines, options)],
      },
      scales: {
        x: { time: false, ...(options.xRange && { range: options.xRange }) },
        y: yRange ? { range: yRange } : options.fromZero ? { range: fromZero } : {},
      },
      axes: [
        axis({ size: 22, space: 70, label: options.xLabel, ...(options.logX ? LOG_AXIS : STEP_AXIS), ...(options.dt && timeAxis(options.dt)) }),
        axis({ size: 48, space: 26, ...(options.logY ? LOG_AXIS : options.whole && { incrs: WHOLE_STEPS }) }),
      ],
      bands: options.bands,
      series: [
        {},
        ...lines.map((line) => ({
          stroke: line.colour,
          width: line.faint ? 0.5 : line.dash ? 1 : 1.4,
          dash: line.dash ? [5, 4] : undefined,
          fill: line.fill,
          ...(line.stairs && { paths: uPlot.paths.stepped({ align: 1 }) }),
          ...(line.dots && { paths: () => null }),
          points: { show: Boolean(line.dots), size: 7, fill: line.colour },
        })),
      ],
    },
    options.data || [[], ...lines.map(() => [])],
    holder,
  );
  plot.over.append(tip);
  new ResizeObserver(() => plot.setSize({ width: holder.clientWidth, height })).observe(holder);
  return plot;
}
