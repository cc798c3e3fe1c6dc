// The chosen quantity over the mapped axes: as cells, as a line, or as scattered points.

const mappedDimensions = () => [...new Set(state.mapped.filter(Boolean).map((axis) => axis.dimension))];
const coordinate = (axis, position) => axis.values?.[position[axis.dimension]] ?? position[axis.dimension];
const isScattered = (axis) => axis.values && dimensions[axis.dimension].kind !== "axis";

// Beside its groups, the whole population would take up all of the scale.
const indicesAlong = (dimension) => range(dimensions[dimension].labels.length).slice(isGrouping(dimension) ? 1 : 0);

// With the first mapped dimension running fastest.
function slice() {
  let positions = [state.position];
  for (const dimension of mappedDimensions()) {
    positions = indicesAlong(dimension).flatMap((index) => positions.map((each) => moved(each, dimension, index)));
  }
  return positions.map((position) => readingAt(state.quantity, position));
}

// Over the whole page unless asked otherwise, so that a colour keeps its meaning as the sliders move.
function limits(readings, log) {
  const { quantity } = state;
  let [low, high] = [Infinity, -Infinity];
  const include = (value) => {
    if (log ? value > 0 : Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  };
  if (byId("own-scale").checked) {
    for (const { value, apart } of readings) if (!apart) include(value);
  } else {
    // Sums over a grouping share a scale only with sums over the same ones.
    let isAlike = [true];
    for (const at of quantity.groupings) {
      const ofSum = state.position[at] === 0 && !mappedDimensions().includes(at);
      isAlike = isAlike.flatMap((alike) => dimensions[at].labels.map((_, index) => alike && (index === 0) === ofSum));
    }
    const rows = isAlike.length;
    quantity.values.forEach((value, row) => {
      if (isAlike[row % rows] && !runApart(quantity, Math.floor(row / rows))) include(value);
    });
  }
  if (low > high) return log ? [1, 10] : [0, 1];
  return [low, high > low ? high : low + (Math.abs(low) / 100 || 1)];
}

function colouring([low, high], log) {
  const colorbar = { thickness: 12, outlinewidth: 0, xpad: 4, tickformat: ",.10~g" };
  if (!log) return { colorscale: "Viridis", cmin: low, cmax: high, colorbar };
  const [cmin, cmax] = [Math.log10(low), Math.log10(high)];
  const stride = Math.ceil((cmax - cmin) / 8);
  const decades = range(9).map((index) => Math.ceil(cmin) + index * stride);
  const tickvals = cmax - cmin >= 2 ? decades : range(5).map((index) => cmin + (index * (cmax - cmin)) / 4);
  const ticktext = tickvals.map((each) => shown(10 ** each, 3));
  return { colorscale: "Viridis", cmin, cmax, colorbar: { ...colorbar, tickvals, ticktext } };
}

function layoutOf(axis) {
  if (axis.values) return axisLayout(axis.label, { type: axis.log ? "log" : "linear" });
  const all = indicesAlong(axis.dimension);
  const tickvals = all.filter((_, at) => at % Math.ceil(all.length / 16) === 0);
  const ticktext = tickvals.map((index) => escaped(clipped(dimensions[axis.dimension].labels[index], 18)));
  return axisLayout(axis.label, { type: "linear", tickvals, ticktext });
}

// Halfway between values, and no further than the ends: beyond them a rate could be negative.
function edges(axis) {
  const { values, log } = axis;
  const all = indicesAlong(axis.dimension);
  if (!values) return [all[0] - 0.5, ...all.map((index) => index + 0.5)];
  const middles = values.slice(1).map((each, at) => (log ? Math.sqrt(each * values[at]) : (each + values[at]) / 2));
  return [values[0], ...middles, values.at(-1)];
}

function cells(readings, shade) {
  const [x, y] = state.mapped.map(edges);
  const width = x.length - 1;
  const rows = (each) => range(y.length - 1).map((row) => readings.slice(row * width, (row + 1) * width).map(each));
  const layer = (z, more) => ({ type: "heatmap", x, y, z: rows(z), hoverinfo: "skip", ...more });
  const flat = (colour) => ({ colorscale: [[0, colour], [1, colour]], zmin: 0, zmax: 1, showscale: false });
  const present = Object.keys(APART).filter((key) => readings.some(({ apart }) => apart === key));
  return {
    traces: [
      layer(shade, { coloraxis: "coloraxis", hoverinfo: "none" }),
      ...present.map((key) => layer(({ apart }) => (apart === key ? 1 : null), { name: key, ...flat(colours[key]) })),
    ],
    readingOf: (point) => readings[point.pointNumber[0] * width + point.pointNumber[1]],
  };
}

function points(readings, shade, heightOf) {
  const [across, up] = state.mapped;
  const size = Math.max(4, Math.min(11, 220 / Math.sqrt(readings.length)));
  const layer = (some, more) => ({
    type: "scatter",
    mode: "markers",
    x: some.map(({ position }) => coordinate(across, position)),
    y: some.map(heightOf),
    hoverinfo: "none",
    cliponaxis: false,
    ...more,
  });
  const plain = readings.filter(({ apart }) => !apart);
  const marker = up ? { size, color: plain.map(shade), coloraxis: "coloraxis" } : { size, color: colours.pins[0] };
  const layers = [[plain, { marker }]];
  for (const key of Object.keys(APART)) {
    const marker = { size, color: colours[key], symbol: "diamond", line: { width: 0.5, color: "#666" } };
    layers.push([readings.filter(({ apart }) => apart === key), { name: key, marker }]);
  }
  const traces = layers.map(([some, more]) => layer(some, more));
  if (!up && across.values && !isScattered(across)) {
    const y = readings.map(({ value, apart }) => (apart ? null : value));
    traces.push(layer(readings, { y, mode: "lines", hoverinfo: "skip", line: { color: colours.pins[0], width: 1.5 } }));
  }
  return { traces, readingOf: (point) => layers[point.curveNumber][0][point.pointNumber] };
}

function rings(heightOf) {
  const mapped = mappedDimensions();
  const isHere = (position) => position.every((index, at) => mapped.includes(at) || index === state.position[at]);
  const here = state.pins.filter(({ position }) => isHere(position) && mapped.every((at) => !isGrouping(at) || position[at]));
  return {
    type: "scatter",
    mode: "markers",
    x: here.map(({ position }) => coordinate(state.mapped[0], position)),
    y: here.map(({ position }) => heightOf(readingAt(state.quantity, position))),
    marker: { size: 13, color: here.map(({ colour }) => colour), line: { width: 2.5, color: "#fff" } },
    hoverinfo: "skip",
    cliponaxis: false,
  };
}

let readingOf;

async function drawMap() {
  const { quantity, mapped: [across, up] } = state;
  byId("heading").replaceChildren(element("strong", {}, quantity.label), `: ${quantity.meaning}`);
  const [readings, log] = [slice(), byId("log-scale").checked];
  const [low, high] = limits(readings, log);
  const shade = ({ value, apart }) => (apart ? null : log ? Math.log10(Math.max(value, low)) : value);
  // Runs that are set apart must neither vanish nor stretch the scale.
  const floor = log ? low : Math.min(low, 0);
  const within = ({ value }) => (Number.isFinite(value) ? Math.min(Math.max(value, floor), high) : floor);
  const heightOf = up ? ({ position }) => coordinate(up, position) : within;
  const isGrid = up && !state.mapped.some(isScattered) && across.dimension !== up.dimension;
  const drawn = isGrid ? cells(readings, shade) : points(readings, shade, heightOf);
  readingOf = drawn.readingOf;
  const [bottom, top] = log ? [Math.log10(low), Math.log10(high)] : [floor, high];
  const heights = { type: log ? "log" : "linear", range: [bottom, top + (top - bottom) / 20] };
  const [xaxis, yaxis] = [layoutOf(across), up ? layoutOf(up) : axisLayout(quantity.label, heights)];
  if (isGrid) {
    [xaxis.range, yaxis.range] = state.mapped.map((axis) =>
      [edges(axis)[0], edges(axis).at(-1)].map((end) => (axis.log ? Math.log10(end) : end)),
    );
  }
  const present = Object.keys(APART).filter((key) => readings.some(({ apart }) => apart === key));
  byId("key").replaceChildren(...present.map((key) => element("span", {}, swatch(colours[key]), APART[key])));
  const layout = { xaxis, yaxis, coloraxis: colouring([low, high], log), hovermode: "closest" };
  await plot(byId("map"), [...drawn.traces, rings(heightOf)], layout);
}

function showTip({ points: [point], event }) {
  const { position, value, apart } = readingOf(point);
  const [tip, stage] = [byId("tip"), byId("stage").getBoundingClientRect()];
  const heading = `${shown(value)}${apart ? ` (${APART[apart]})` : ""}`;
  tip.replaceChildren(element("strong", {}, heading), `\n${positionInWords(position)}`);
  tip.hidden = false;
  const [x, y] = [event.clientX - stage.left, event.clientY - stage.top];
  const left = Math.max(0, x > stage.width / 2 ? x - 14 - tip.offsetWidth : x + 14);
  Object.assign(tip.style, { left: `${left}px`, top: `${y + 14}px` });
}
