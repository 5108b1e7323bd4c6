// The page's data, and which points its targets and brushes leave. content.py makes the data.

const TYPED_ARRAYS = { float64: Float64Array, float32: Float32Array, uint8: Uint8Array };
const OVERWEIGHT = 0.1; // of the volume, whose points may be too few for it after thinning

function unpack(_key, value) {
  if (!value || !value.kind || typeof value.bytes !== "string") return value;
  const bytes = Uint8Array.from(atob(value.bytes), (letter) => letter.charCodeAt(0));
  return new TYPED_ARRAYS[value.kind](bytes.buffer);
}

const study = JSON.parse(document.getElementById("data").textContent, unpack);
const columns = [...study.parameters, ...study.numbers];
const everyRow = Array.from(study.weights.keys());

// What the reader has set. A column's brush is [low, high], and a series' is a box.
const state = {
  steps: study.targets.map(() => study.today),
  isOn: study.targets.map(() => true),
  brushes: new Map(),
};

// The rows that the targets leave: none rules them out outright, and fewer than nth are missed.
function passingRows() {
  const heard = study.targets
    .map((target, place) => ({ ...target, step: state.steps[place] }))
    .filter((_, place) => state.isOn[place]);
  const nth = study.nths[heard.reduce((tests, target) => tests + target.tests, 0)];
  return everyRow.filter((row) => {
    let misses = 0;
    for (const target of heard) {
      if (target.outright[row] > target.step) return false;
      for (const needed of target.missed) misses += needed[row] > target.step;
    }
    return misses < nth;
  });
}

function volumeOf(rows) {
  return rows.reduce((volume, row) => volume + study.weights[row], 0);
}

// Points are denser in today's region than around it. Keeping each with a chance in proportion to
// its weight leaves them uniform.
function thinned(rows) {
  const weights = Float64Array.from(rows, (row) => study.weights[row]).sort();
  let spared = OVERWEIGHT * volumeOf(rows);
  let place = weights.length - 1;
  while (place > 0 && spared > weights[place]) spared -= weights[place--];
  return rows.filter((row) => study.chances[row] * weights[place] <= study.weights[row]);
}

// The points were sampled with all tolerances wide, and with one target off at a time.
function isCovered() {
  const off = study.targets.filter((_, place) => !state.isOn[place]);
  if (!off.length) return true;
  const isWider = state.steps.some((step, place) => state.isOn[place] && step > study.today);
  return off.length === 1 && off[0].isSampledWithout && !isWider;
}

// A series at one point: its centre, plus its patterns times the point's scores.
function curveOf(series, row) {
  const length = series.centre.length;
  const count = series.patterns.length / length;
  const curve = Float64Array.from(series.centre);
  for (let k = 0; k < count; k++) {
    const score = series.scores[row * count + k];
    for (let i = 0; i < length; i++) curve[i] += score * series.patterns[k * length + i];
  }
  return curve;
}

function isBrushed(subject, brush, row) {
  if (!subject.patterns) return subject.values[row] >= brush[0] && subject.values[row] <= brush[1];
  const stretch = curveOf(subject, row).subarray(brush.first, brush.last + 1);
  return Math.max(...stretch) >= brush.y[0] && Math.min(...stretch) <= brush.y[1];
}

function selectedRows(rows) {
  const brushes = [...state.brushes];
  return rows.filter((row) => brushes.every(([subject, brush]) => isBrushed(subject, brush, row)));
}

// Headings and choices come ready quoted, and safe to open in a spreadsheet.
function asCsv(rows) {
  const cell = (column, value) => (column.cells?.length ? column.cells[value] : String(value));
  const header = [...study.fixed.map(([name]) => name), ...columns.map((own) => own.heading)];
  const lines = rows.map((row) => [
    ...study.fixed.map(([, value]) => value),
    ...columns.map((column) => cell(column, column.values[row])),
  ]);
  return [header, ...lines].map((line) => line.join(",") + "\n").join("");
}
