// The plots. Plotly reads markup in its text, so users' names reach it only through `plain`.

const COLOURS = {
  all: "#c5ccd3",
  selected: "#0072b2",
  band: "#e69f00",
  ink: "#1f2933",
  match: "#d55e00",
  default: "#009e73",
};
const BINS = 24;
const ZOOM_BELOW = 0.3; // of a parameter's range: an axis closes in on points that span less
const CURVES = 40; // that are drawn: more would hide the band
const BAND_CURVES = 600; // which place a 95% band's ends to about 3% of its width
const DOTS = 1200; // of each colour, beyond which a brush is slow to answer
const JITTER = [0.7548776662, 0.569840291]; // irrational steps, which fill a square evenly
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false };

function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function extent(values) {
  return values.reduce(
    ([low, high], value) => [Math.min(low, value), Math.max(high, value)],
    [Infinity, -Infinity],
  );
}

function valuesOf(column, rows) {
  return rows.map((row) => column.values[row]);
}

// The stretch of a column that its axis shows, with the edges of its bins. None splits a whole number.
function windowOf(column, rows) {
  const forward = column.isLog ? Math.log10 : (value) => value;
  const back = column.isLog ? (value) => 10 ** value : (value) => value;
  const whole = (column.range ?? [-Infinity, Infinity]).map(forward);
  let [low, high] = extent(valuesOf(column, rows.length ? rows : everyRow).map(forward));
  if (column.choices?.length || high - low > ZOOM_BELOW * (whole[1] - whole[0])) {
    [low, high] = whole;
  } else {
    const margin = 0.15 * (high - low) || 1e-3 * Math.abs(low) || 1;
    [low, high] = [Math.max(low - margin, whole[0]), Math.min(high + margin, whole[1])];
  }
  let edges = Array.from({ length: BINS + 1 }, (_, i) => back(low + ((high - low) * i) / BINS));
  if (column.isWhole) {
    const last = Math.ceil(edges.pop() - 0.5 - 1e-9) + 0.5;
    const lower = edges.map((edge) => Math.floor(edge + 0.5 + 1e-9) - 0.5);
    edges = column.choices.length ? column.choices.map((_, i) => i - 0.5) : [...new Set(lower)];
    edges.push(last);
  }
  return { edges, range: [edges[0], edges.at(-1)].map(forward), forward };
}

function axisOf(column, shown, ticks) {
  const axis = { ...baseAxis(), type: column.isLog ? "log" : "linear", range: shown.range };
  if (column.choices?.length) {
    return { ...axis, tickvals: [...column.choices.keys()], ticktext: column.choices.map(plain) };
  }
  return { ...axis, nticks: ticks, minorloglabels: "complete" };
}

function baseAxis() {
  return { showgrid: false, zeroline: false, showline: true, linecolor: "#8a949e", ticks: "outside", ticklen: 3, exponentformat: "e", automargin: true };
}

function layoutOf(own) {
  return {
    margin: { l: 8, r: 8, t: 4, b: 22 },
    font: { family: "system-ui, sans-serif", size: 11, color: COLOURS.ink },
    showlegend: false,
    dragmode: "select",
    hovermode: "closest",
    selections: [],
    ...own,
  };
}

// An upright stripe between two values, or a line at one.
function stripe(x0, x1, style) {
  return { type: "rect", yref: "paper", y0: 0, y1: 1, x0, x1, line: { width: 0 }, ...style };
}

const BRUSH = { fillcolor: "rgba(0, 114, 178, 0.08)", line: { color: COLOURS.selected, width: 1 } };
const DEFAULT = { type: "line", line: { color: COLOURS.default, width: 2, dash: "dot" } };

// Heights in proportion to the density on the axis's own scale.
function stairs(column, rows, shown, colour) {
  const { edges, forward } = shown;
  const counts = edges.map(() => 0);
  for (const value of valuesOf(column, rows)) {
    counts[Math.max(edges.findLastIndex((edge, i) => edge <= value && i < edges.length - 1), 0)]++;
  }
  const widths = edges.slice(1).map((edge, i) => forward(edge) - forward(edges[i]));
  const y = widths.map((width, i) => counts[i] / width);
  const line = { shape: "hv", width: 0 };
  return { x: edges, y: [...y, y.at(-1)], mode: "lines", line, fill: "tozeroy", fillcolor: colour, hoverinfo: "skip" };
}

// The rows of the runs that match, or of those that do not.
function runRows(isMatch) {
  return [...study.runs.keys()].filter((row) => study.isMatch[row] === isMatch);
}

// A tick for each of some runs. One broken line is far quicker to draw than a marker each.
function rug(column, isMatch, low, high) {
  const values = runRows(isMatch).map((row) => column.runs[row]);
  return {
    x: values.flatMap((value) => [value, value, null]),
    y: values.flatMap(() => [low, high, null]),
    mode: "lines",
    line: { color: isMatch ? COLOURS.match : COLOURS.ink, width: 0.8 },
    opacity: isMatch ? 1 : 0.6,
    hoverinfo: "skip",
  };
}

function runMarks(across, up, isMatch) {
  const rows = runRows(isMatch);
  const marker = isMatch
    ? { symbol: "diamond", size: 7, color: COLOURS.match, line: { width: 0.5, color: "white" } }
    : { symbol: "cross-thin", size: 6, opacity: 0.6, line: { width: 1, color: COLOURS.ink } };
  return {
    x: rows.map((row) => across.runs[row]),
    y: rows.map((row) => up.runs[row]),
    text: rows.map((row) => `run ${study.runs[row]}`),
    hoverinfo: "text",
    mode: "markers",
    marker,
  };
}

// Plotly allows a brush only where a trace has markers.
const BRUSHABLE = { x: [null], y: [null], mode: "markers" };

function drawHistogram(plot, column, rows, selected) {
  const shown = windowOf(column, rows);
  const all = stairs(column, rows, shown, COLOURS.all);
  const top = Math.max(...all.y) || 1;
  const runs = [rug(column, false, -0.3 * top, -0.19 * top), rug(column, true, -0.16 * top, -0.05 * top)];
  const shapes = [];
  if (column.band) {
    const ends = [column.band[0] ?? shown.edges[0], column.band[1] ?? shown.edges.at(-1)];
    shapes.push(stripe(...ends, { fillcolor: COLOURS.band, opacity: 0.25, layer: "below" }));
  }
  if (column.default != null) shapes.push(stripe(column.default, column.default, DEFAULT));
  if (state.brushes.has(column)) shapes.push(stripe(...state.brushes.get(column), BRUSH));
  const layout = layoutOf({
    xaxis: axisOf(column, shown, 5),
    yaxis: { visible: false, range: [-0.33 * top, 1.05 * top] },
    selectdirection: "h",
    shapes,
  });
  const traces = [all, stairs(column, selected, shown, COLOURS.selected), ...runs, { ...BRUSHABLE }];
  return Plotly.react(plot, traces, layout, CONFIG);
}

function drawPair(plot, across, up, rows, selected) {
  // Whole numbers are spread over their cells, or they would hide each other.
  const placed = (column, shift) => (row) =>
    column.values[row] + (column.isWhole ? 0.6 * (((row * shift) % 1) - 0.5) : 0);
  const dots = (drawn, color) => ({
    x: drawn.map(placed(across, JITTER[0])),
    y: drawn.map(placed(up, JITTER[1])),
    mode: "markers",
    marker: { color, size: 4, opacity: 0.7 },
    hoverinfo: "skip",
  });
  const chosen = new Set(selected);
  const traces = [
    dots(some(rows, DOTS).filter((row) => !chosen.has(row)), COLOURS.all),
    dots(some(selected, DOTS), COLOURS.selected),
    runMarks(across, up, false),
    runMarks(across, up, true),
  ];
  const shapes = [];
  if (across.default != null) shapes.push(stripe(across.default, across.default, DEFAULT));
  if (up.default != null) shapes.push({ ...DEFAULT, xref: "paper", x0: 0, x1: 1, y0: up.default, y1: up.default });
  const [xaxis, yaxis] = [across, up].map((column) => axisOf(column, windowOf(column, rows), 7));
  return Plotly.react(plot, traces, layoutOf({ xaxis, yaxis, shapes }), CONFIG);
}

// About `count` of the rows, evenly.
function some(rows, count) {
  const step = Math.ceil(rows.length / count);
  return rows.filter((_, place) => place % step === 0);
}

// The middle 95% of the curves at each place, as two traces with a fill between.
function band(series, rows, fillcolor) {
  const curves = some(rows, BAND_CURVES).map((row) => curveOf(series, row));
  const sorted = series.at.map((_, i) => Float64Array.from(curves, (curve) => curve[i]).sort());
  return [0.025, 0.975].map((level, isUpper) => ({
    x: series.at,
    y: sorted.map((values) => values[Math.round(level * (values.length - 1))]),
    mode: "lines",
    line: { width: 0 },
    fill: isUpper ? "tonexty" : "none",
    fillcolor,
    hoverinfo: "skip",
  }));
}

function drawSeries(plot, series, rows, selected) {
  const drawn = some(selected, CURVES);
  const curves = {
    x: drawn.flatMap(() => [...series.at, null]),
    y: drawn.flatMap((row) => [...curveOf(series, row), null]),
    mode: "lines",
    line: { color: "rgba(0, 114, 178, 0.35)", width: 0.8 },
    hoverinfo: "skip",
  };
  const observed = {
    x: series.observed?.at ?? BRUSHABLE.x,
    y: series.observed?.values ?? BRUSHABLE.y,
    mode: "markers",
    marker: { color: COLOURS.band, size: series.observed?.at.length > 100 ? 3 : 7, line: { color: COLOURS.ink, width: 0.5 } },
    hovertemplate: "observed %{y} at %{x}<extra></extra>",
  };
  const box = state.brushes.get(series);
  const shapes = box ? [{ ...BRUSH, type: "rect", x0: box.x[0], x1: box.x[1], y0: box.y[0], y1: box.y[1] }] : [];
  const xaxis = { ...baseAxis(), type: typeof series.at[0] === "string" ? "date" : "linear" };
  const traces = [...band(series, rows, "#dde2e7"), ...band(series, selected, "rgba(0, 114, 178, 0.22)"), curves, observed];
  return Plotly.react(plot, traces, layoutOf({ xaxis, yaxis: baseAxis(), shapes }), CONFIG);
}
