// The page's panels, switches and buttons. Users' names are only ever set as text.

const FEW_POINTS = 50; // with fewer, a histogram's shape is chance
const byId = (id) => document.getElementById(id);
let passing = []; // the rows that the targets leave, thinned to be uniform
let volume = 0;
let selected = [];

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Text with any `hmwave ...` in it set as a command.
function prose(text) {
  return text.split(/`(hmwave [^`]*)`/).map((part, i) => (i % 2 ? element("code", {}, part) : part));
}

function rounded(value, digits) {
  const short = Number(value.toPrecision(digits));
  const isPlain = !short || (Math.abs(short) >= 1e-4 && Math.abs(short) < 1e7);
  return isPlain ? String(short) : short.toExponential().replace("+", "");
}

// What the selection spans, with enough digits to tell its ends apart.
function spanOf(column) {
  if (!selected.length) return "";
  const values = valuesOf(column, selected);
  if (column.choices?.length) return `${new Set(values).size} of ${column.choices.length}`;
  const [low, high] = extent(values);
  const ratio = Math.max(Math.abs(low), Math.abs(high)) / (high - low || Infinity);
  const digits = Math.min(Math.max(2 + Math.ceil(Math.log10(ratio)), 3), 12);
  return `${rounded(low, digits)} to ${rounded(high, digits)}`;
}

// A plot under a heading. `brush` hears of a drag's ranges, and `draw` paints it.
function addPanel(parent, subject, draw, brush) {
  const title = subject ? subject.name + (subject.units ? ` (${subject.units})` : "") : "";
  const span = element("small");
  const clear = element("button", { type: "button", hidden: true }, "Clear");
  const plot = element("div", { className: "plot" });
  const heading = element("h3", { hidden: !subject }, element("span", { title }, title), span, clear);
  byId(parent).append(element("div", { className: "panel" }, heading, plot));
  clear.onclick = () => {
    state.brushes.delete(subject);
    update();
  };
  let isListening = false;
  return async () => {
    clear.hidden = !state.brushes.has(subject);
    span.textContent = subject?.values ? spanOf(subject) : "";
    await draw(plot);
    if (isListening) return;
    isListening = true;
    plot.on("plotly_selected", (event) => {
      if (!event?.range) return;
      brush(event.range);
      setTimeout(update); // once Plotly has finished with the drag
    });
  };
}

function ordered(ends) {
  return [Math.min(...ends), Math.max(...ends)];
}

// A brush over any part of a whole number's cell takes that number.
function brushColumn(column, ends) {
  const [low, high] = ordered(ends);
  state.brushes.set(column, column.isWhole ? [Math.round(low) - 0.5, Math.round(high) + 0.5] : [low, high]);
}

function brushSeries(series, range) {
  const place = (at) => (typeof at === "string" ? Date.parse(`${at.replace(" ", "T")}Z`) || Date.parse(at) : at);
  const nearest = (at) => {
    const gaps = series.at.map((own) => Math.abs(place(own) - place(at)));
    return gaps.indexOf(Math.min(...gaps));
  };
  const [first, last] = ordered(range.x.map(nearest));
  state.brushes.set(series, { first, last, x: range.x, y: ordered(range.y) });
}

function addPanels() {
  const histogram = (parent) => (column) =>
    addPanel(
      parent,
      column,
      (plot) => drawHistogram(plot, column, passing, selected),
      (range) => brushColumn(column, range.x),
    );
  const curves = (series) =>
    addPanel(
      "series",
      series,
      (plot) => drawSeries(plot, series, passing, selected),
      (range) => brushSeries(series, range),
    );
  const choosers = [byId("across"), byId("up")];
  choosers.forEach((chooser, place) => {
    chooser.append(...columns.map((column) => element("option", {}, column.name)));
    chooser.selectedIndex = Math.min(study.pair[place], columns.length - 1);
    chooser.onchange = update;
  });
  const chosen = () => choosers.map((chooser) => columns[chooser.selectedIndex]);
  const pair = addPanel(
    "pair",
    null,
    (plot) => drawPair(plot, ...chosen(), passing, selected),
    (range) => chosen().forEach((column, place) => brushColumn(column, [range.x, range.y][place])),
  );
  byId("series-section").hidden = !study.series.length;
  byId("numbers-section").hidden = !study.numbers.length;
  return [
    ...study.series.map(curves),
    ...study.parameters.map(histogram("parameters")),
    ...study.numbers.map(histogram("numbers")),
    pair,
  ];
}

// A slider for the targets in some `places`, with a switch if it is for one `target`.
function addControl(places, target) {
  const name = target?.name ?? "All targets";
  const box = element("input", { type: "checkbox" });
  const slider = element("input", { type: "range", min: 0, max: study.scales.length - 1 });
  const factor = element("output");
  const growth = target?.growth >= 1.1 ? `${rounded(target.growth, 2)} times as large without it` : "";
  const label = element("label", {}, ...(target ? [box, " "] : []), name, element("small", {}, growth));
  slider.setAttribute("aria-label", `Tolerance: ${name}`);
  byId("targets").append(element("div", { className: "target" }, label, slider, factor));
  box.onchange = () => {
    state.isOn[places[0]] = box.checked;
    update();
  };
  slider.oninput = () => {
    for (const place of places) state.steps[place] = slider.valueAsNumber;
    update();
  };
  return () => {
    const steps = new Set(places.map((place) => state.steps[place]));
    const [step] = steps.size === 1 ? steps : [slider.valueAsNumber];
    box.checked = state.isOn[places[0]];
    slider.disabled = Boolean(target) && !box.checked;
    slider.value = step;
    factor.textContent = steps.size === 1 ? `× ${study.scales[step]}` : "";
  };
}

function caution() {
  const measure = "`hmwave what-if` measures it.";
  if (!isCovered()) return `The page holds only a part of this region, which may be far larger. ${measure}`;
  if (passing.length < FEW_POINTS) return `The page holds few points of this region, or none. ${measure}`;
  return "";
}

function showCount() {
  const left = `${isCovered() ? "About" : "At least"} ${rounded(100 * Math.min(volume, 1), 2)}% of the box is left.`;
  const count = (rows) => rows.length.toLocaleString("en");
  byId("count").textContent = passing.length
    ? `${count(selected)} of ${count(passing)} points selected. ${left}`
    : "No point is left.";
  byId("caution").replaceChildren(...prose(caution()));
  byId("caution").hidden = !caution();
  byId("download").disabled = !selected.length;
}

// Changes that come while the plots are being drawn are dealt with together, afterwards.
let isStale = false;
async function update() {
  isStale = true;
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = "true";
  while (isStale) {
    await new Promise((resume) => setTimeout(resume));
    isStale = false;
    const rows = passingRows();
    volume = volumeOf(rows);
    passing = thinned(rows);
    selected = selectedRows(passing);
    showCount();
    await Promise.all(painters.map((paint) => paint()));
  }
  document.body.ariaBusy = "false";
}

byId("reset").onclick = () => {
  state.steps.fill(study.today);
  state.isOn.fill(true);
  state.brushes.clear();
  update();
};

byId("download").onclick = () => {
  const file = new Blob([asCsv(selected)], { type: "text/csv;charset=utf-8" });
  element("a", { href: URL.createObjectURL(file), download: "selection.csv" }).click();
};

byId("warnings").append(...study.warnings.map((text) => element("p", { className: "warning" }, ...prose(text))));
byId("notes").append(...study.notes.map((text) => element("li", {}, ...prose(text))));
byId("default-key").hidden = study.parameters.every((column) => column.default === null);
const painters = [
  ...(study.targets.length > 1 ? [addControl([...study.targets.keys()])] : []),
  ...study.targets.map((target, place) => addControl([place], target)),
  ...addPanels(),
];
update();
