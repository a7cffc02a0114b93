// Cards with a uPlot chart in them, for the dashboard and the report.
"use strict";

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7f7f7f", "#5b3a9b"];
const [BLUE, AMBER, GREEN, RED] = COLOURS;
const SOFT = "#5b6676";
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

// A logarithmic scale is drawn as a linear one of logarithms, which copes with any range.
const logOf = (values) => values.map((value) => (value > 0 ? Math.log10(value) : null));
const LOG_AXIS = {
  splits(_, axis, low, high) {
    const range = high - low;
    const leads = range > 3 ? [1] : range > 1.5 ? [1, 3] : range > 0.6 ? [1, 2, 5] : [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8];
    const ticks = [];
    for (let power = Math.floor(low); power <= high; power += Math.ceil(range / 6) || 1) {
      ticks.push(...leads.map((lead) => power + Math.log10(lead)));
    }
    return ticks.filter((tick) => tick >= low && tick <= high);
  },
  values: (_, ticks) => ticks.map((tick) => short(10 ** tick)),
};
const STEP_AXIS = { incrs: WHOLE_STEPS, values: (_, ticks) => ticks.map((tick) => tick.toLocaleString("en")) };

// Each line is {label, colour, dash, fill, stairs, dots, faint}.
function chart(parent, title, lines, options = {}) {
  const keys = lines.filter((line) => line.label).map((line) => [line.label, line.colour]);
  const holder = card(parent, title, options.width || "", keys).appendChild(element("div", "plot"));
  const height = options.height || 150;
  const fromZero = (_, low, high) => [0, Math.max(options.atLeast || 0, (high || 0) * 1.1) || 1];
  const plot = new uPlot(
    {
      width: holder.clientWidth,
      height,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: options.zoom ? { y: false, points: { show: false } } : { show: false },
      scales: {
        x: { time: false, ...(options.xRange && { range: options.xRange }) },
        y: options.yRange ? { range: options.yRange } : options.fromZero ? { range: fromZero } : {},
      },
      axes: [
        axis({ size: 22, space: 70, label: options.xLabel, ...(options.logX ? LOG_AXIS : STEP_AXIS) }),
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
  new ResizeObserver(() => plot.setSize({ width: holder.clientWidth, height })).observe(holder);
  return plot;
}
